"""Undoes the bias that clipping to [0, 1] gives to the mean of white noise."""

import math

import torch
from torch import Tensor

from torchpd.layers.noise._map import saturated

CLIPPED = 1e-3  # tuned: the fraction of the pixels at an end of the range that shows clipping
LEAST_LEVEL = 3 / 255  # derived: below this, the bias is about one step of eight bits
ROUNDS = 3  # tuned: the full inverse would double the errors at the ends


def unclipped(x: Tensor, y: Tensor, level: float) -> Tensor:
    """The image whose clipped noisy copies, such as `y`, have the mean `x`. It works in place."""
    if level < LEAST_LEVEL or y.min() < 0 or y.max() > 1:
        return x
    is_dark, is_bright = ((y == end).sum().item() > CLIPPED * y.numel() for end in (0, 1))
    if not (is_dark or is_bright):
        return x
    for rows in x.split(64, -2):
        mean = rows.clone()
        for _ in range(ROUNDS):
            bias = is_dark * _excess(rows, level) - is_bright * _excess(1 - rows, level)
            rows.copy_((mean - bias).clamp(0, 1))
    return torch.where(saturated(y), y, x, out=x)  # flat areas have no noise, and so no bias


def _excess(margin: Tensor, level: float) -> Tensor:
    """`E max(0, noise − margin)`."""
    t = margin / level
    return level * ((-t * t / 2).exp() / math.sqrt(2 * math.pi) - t * torch.special.ndtr(-t))
