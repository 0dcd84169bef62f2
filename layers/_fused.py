"""Hands a layer's images, weights and steps to the fused kernels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd._batch import choose, constant, nonfinite
from torchpd._context import readable
from torchpd._loop import Steps
from torchpd._term import finite_part
from torchpd.kernels._ops import tv_denoise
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

    spoilt = nonfinite(y) | nonfinite(weight)
    clean = readable(y) and not spoilt.any()
    if not clean:
        y, weight = finite_part(y), finite_part(weight)
    state = tv_denoise(y.flatten(0, 1), planes(weight, y, 1 if isotropic else 2), steps)
    state = state.unflatten(0, y.shape[:2])
    state = state if clean else choose(~spoilt, state, torch.nan)
    last = {name: value[min(count, learned.count) - 1] for name, value in table.items()}
    return state[:, :, 0].contiguous(), state[:, :, 1:], last


def planes(maps: Tensor, y: Tensor, count: int) -> Tensor:
    """`maps`, broadcast to `count` of them for each plane of `y`: `(B·C, count, H, W)`."""
    return maps.expand(*y.shape[:2], count, *y.shape[2:]).flatten(0, 1)
