"""Reconstructs one set of measurements, of any size."""

import functools
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd.layers import LearnedTV, estimate_noise
from torchpd.operators import MRI, Mask, Operator
from torchpd.training._evaluate import classical_tv, usual_weight
from torchpd.training._options import RunOptions
from torchpd.training._tasks import radon

TILE, OVERLAP = 512, 32


@dataclass
class Restorer:
    """Without a `model`: the shipped denoisers, and classical TV for the other tasks.

    `noise` is in 255ths.
    """

    options: RunOptions
    model: LearnedTV | None
    device: torch.device
    noise: float | None = None
    iterations: int | None = None
    weight: float | None = None
    mask: Tensor | None = None
    coils: Tensor | None = None

    @torch.no_grad()
    def __call__(self, y: Tensor) -> Tensor:
        """From measurements `(C, ...)` to an image `(C, H, W)`."""
        task, y = self.options.task, y[None]
        if y.is_complex() != (task == "mri"):
            raise ValueError(f"--task {task} takes {'real' if y.is_complex() else 'complex'} data")
        grey_for_colour = self.model is not None and self.model.channels == 3 and y.shape[1] == 1
        if grey_for_colour:
            y = y.expand(-1, 3, -1, -1)
        x = self._denoised(y) if task == "denoise" else self._inverted(y.to(self.device)).cpu()
        return x.mean(1) if grey_for_colour else x[0]

    def _denoised(self, y: Tensor) -> Tensor:
        """In overlapping tiles, which share one noise level, so that memory stays bounded."""
        model = self.model or _shipped("denoise-color" if y.shape[1] == 3 else "denoise-gray")
        if self.model is None and y.shape[1] == 3 and (y == y[:, :1]).all():
            return self._denoised(y[:, :1]).expand_as(y)  # its noise is not independent in colour
        corners = list(itertools.product(*(range(0, side, TILE) for side in y.shape[2:])))
        tiles = [y[..., top : top + TILE, left : left + TILE] for top, left in corners]
        noise = torch.cat([estimate_noise(tile) for tile in tiles]).median().item()
        noise = noise if self.noise is None else self.noise / 255
        x, model = torch.empty(y.shape), model.to(self.device)
        for top, left in corners:
            up, back = min(top, OVERLAP), min(left, OVERLAP)
            tile = y[..., top - up : top + TILE + OVERLAP, left - back : left + TILE + OVERLAP]
            tile = model(tile.to(self.device), noise=noise, iterations=self.iterations)
            x[..., top : top + TILE, left : left + TILE] = tile[
                ..., up : up + TILE, back : back + TILE
            ]
        return x

    def _inverted(self, y: Tensor) -> Tensor:
        operator = self._operator(y)
        if self.model is not None:
            return self.model.to(self.device)(y, operator, iterations=self.iterations)
        noise = self.options.typical_noise if self.noise is None else self.noise
        weight = usual_weight(y, operator, noise) if self.weight is None else self.weight
        return classical_tv(y, operator, weight)

    def _operator(self, y: Tensor) -> Operator | None:
        task = self.options.task
        if task in ("inpaint", "mri"):
            mask = (y != 0).any(1) if self.mask is None else self.mask.to(self.device) != 0
            if mask.shape[-2:] != y.shape[2:]:
                raise ValueError(
                    f"the mask is {tuple(mask.shape)}, but the data {tuple(y.shape[2:])}"
                )
            return Mask(mask) if task == "inpaint" else MRI(mask, self.coils)
        if task == "ct":
            angles, detectors = y.shape[2:]
            size = int((detectors - 2) / math.sqrt(2))
            if size < 1 or radon(size, angles).detectors != detectors:
                raise ValueError(
                    f"a sinogram of an n × n image has ceil(√2·n) + 2 detectors, got {detectors}"
                )
            return radon(size, angles)
        return self.options.forward_model().operator(y.shape[2:], torch.Generator(), self.device)


@functools.cache
def _shipped(name: str) -> LearnedTV:
    return LearnedTV.pretrained(name)
