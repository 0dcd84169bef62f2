"""Hands a layer's images, weights and steps to the fused kernels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd._batch import choose, constant, nonfinite
from torchpd._context import readable
from torchpd._loop import Steps
from torchpd._term import finite_part
from torchpd.kernels._ops import checkpoints_to_keep, tv_denoise
from torchpd.layers._steps import LearnedSteps
from torchpd.methods._gafba import GAFBA, correction_gains
from torchpd.operators._differences import Gradient


@dataclass
class _Denoising:
    L: Tensor
    Lf: Tensor
    Ll: Tensor


def denoise(
    y: Tensor, weight: Tensor, isotropic: bool, method: GAFBA, learned: LearnedSteps, count: int
) -> tuple[Tensor, Tensor, Steps]:
    """`x`, the dual and the last steps after `count` iterations; NaN for non-finite samples."""
    zero = constant(0.0, y).reshape(1)
    table = learned(method, _Denoising(Gradient().norm_bound(y).reshape(1) ** 2, zero, zero))
    alpha, mu = (value + torch.zeros_like(table["tau"]) for value in method._shape(table))
    gains = correction_gains(table | {"alpha": alpha, "mu": mu})
    columns = [table["tau"] / (1 + table["tau"]), table["sigma"], alpha, *gains.values()]
    rows = torch.arange(count, device=y.device).clamp(max=learned.count - 1)
    steps = torch.cat(columns, 1)[rows]
    # The last iteration is not corrected, which leaves its predictors as the answer.
    steps[-1, 3:] = 0

    last = {name: value[min(count, learned.count) - 1] for name, value in table.items()}
    if readable(y) and (y.detach().sum() + weight.detach().sum()).isfinite():
        return *_run(y, weight, isotropic, steps), last
    sound = ~(nonfinite(y) | nonfinite(weight))
    x, dual = _run(finite_part(y), finite_part(weight), isotropic, steps)
    return choose(sound, x, torch.nan), choose(sound, dual, torch.nan), last


def planes(maps: Tensor, y: Tensor, count: int) -> Tensor:
    """`maps` `(B, C, count, H, W)`, broadcast as the kernels need and with `B` and `C` merged."""
    size = (1, 1) if maps.shape[3:] == (1, 1) else y.shape[2:]
    return maps.expand(*y.shape[:2], count, *size).flatten(0, 1)


def _run(y: Tensor, weight: Tensor, isotropic: bool, steps: Tensor) -> tuple[Tensor, Tensor]:
    z, maps = y.flatten(0, 1)[:, None], planes(weight, y, 1 if isotropic else 2)
    x, dual, *_ = tv_denoise(z, maps, steps, checkpoints_to_keep(z, len(steps)))
    return x.view(y.shape), dual.unflatten(0, y.shape[:2])
