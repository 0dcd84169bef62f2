"""Simulated scenes of high range, as scans and micrographs have them and photographs do not."""

import math

import torch
from torch import Tensor

from torchpd.layers.noise._levels import grain_of
from torchpd.training._tasks.camera_noise import blurred
from torchpd.training._tasks.draws import Draws

SHARE = 0.2  # of the patches; tuned, so that photographs lose nothing
SHAPES = {"disc": 2, "shell": 3, "edge": 2, "bars": 3, "beads": 2, "hot pixels": 2}
CONTRASTS = 3.0, 1e5  # times the noise; beyond that, float32 would round the noise itself


def with_scenes(
    y: Tensor, truth: Tensor, levels: Tensor, is_blind: bool, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """A batch for denoising, `(B, C, H, W)` twice and `(B,)`, with scenes in place of some patches.

    For a blind model their noise may be correlated, and their level is the estimated one.
    """
    draws, y, truth, levels = Draws(generator), y.clone(), truth.clone(), levels.clone()
    for index in range(len(y)):
        if draws.chance(SHARE):
            level = draws.around(3, 25) / 255 if is_blind else levels[index].item()
            noisy, clean = _scene(truth[index].cpu(), is_blind, draws)
            y[index], truth[index] = level * noisy, level * clean
            levels[index] = grain_of(level * noisy[None]).level[0] if is_blind else level
    return y, truth, levels


def _scene(photograph: Tensor, may_correlate: bool, draws: Draws) -> tuple[Tensor, Tensor]:
    """Strong shapes over a faint photograph, with noise of deviation 1 and without."""
    size, colours = photograph.shape[1:], 1 if draws.chance(0.6) else len(photograph)
    faint = photograph[:colours] - photograph[:colours].mean()
    clean = faint * draws.around(4, 80) * draws.chance(0.7)
    for _ in range(int(draws.between(1, 4))):
        shape = _shape(size, draws)
        if draws.chance(0.6):
            shape = blurred(shape, draws.between(0.4, 2.5))
        tint = 1 + 0.3 * draws.normal((colours, 1, 1))
        clean = clean + shape * tint * draws.around(*CONTRASTS) * (1 if draws.chance(0.7) else -1)
    noise = draws.normal(clean.shape)
    if may_correlate and draws.chance(0.6):
        noise = blurred(noise, draws.between(0.4, 1.5))
        noise = noise / noise.std()
    y = clean + noise
    if draws.chance(0.15):  # a sensor that saturates
        full = clean.median() + (clean.max() - clean.median()) * draws.between(0.2, 0.9) + 4
        y, clean = y.clamp(max=full), clean.clamp(max=full)
    if draws.chance(0.15):  # a no-data value
        is_blank, blank = _shape(size, draws) > 0, -draws.around(*CONTRASTS)
        y, clean = y.masked_fill(is_blank, blank), clean.masked_fill(is_blank, blank)
    return y.expand_as(photograph), clean.expand_as(photograph)


def _shape(size: torch.Size, draws: Draws) -> Tensor:
    """Ones on zeros, `(1, H, W)`, at any place and angle."""
    kind, side = draws.choice(SHAPES), max(size)
    if kind in ("beads", "hot pixels"):
        points = torch.rand(1, *size, generator=draws.generator) < draws.around(2e-4, 4e-3)
        radius = draws.between(0.8, 2.5)
        if kind == "beads":
            points = blurred(points.float(), radius) > 0.08 / radius**2
        return points.float()
    rows, columns = (torch.arange(n) - draws.between(0, n) for n in size)
    angle = draws.between(0, math.pi) if draws.chance(0.7) else math.pi / 2 * draws.chance(0.5)
    along = math.cos(angle) * rows[:, None] + math.sin(angle) * columns
    across = math.cos(angle) * columns - math.sin(angle) * rows[:, None]
    if kind == "edge":
        inside = along > 0
    elif kind == "bars":
        period = draws.around(6, 60)
        inside = (along % period < period * draws.between(0.1, 0.6)) & (across.abs() < side / 2)
    else:
        depth = draws.around(0.06, 1) * side - along.hypot(across * draws.around(0.5, 2))
        inside = (depth > 0) & (depth < (draws.around(1, 20) if kind == "shell" else math.inf))
    return inside.float()[None]
