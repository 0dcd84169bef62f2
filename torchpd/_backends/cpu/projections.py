"""`L1` and `L21` with their dual proxes on the CPU kernels, given a weight for every group."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchpd._backends.cpu.ops import SHORTEST_ROW, applies, arrays
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._core.batch import Scalar, smallest_square
from torchpd.functions._norms import L1, L21
from torchpd.functions._projections import onto_balls


class FusedL1(L1):
    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        weight = self._per_group("weight", v)
        if applies(v) and weight.shape == v.shape:
            return _Projection.apply(v, weight)
        return super().prox_conjugate(v, step)


class FusedL21(L21):
    """For the differences `(B, C, 2, H, W)` of images."""

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        weight = self._per_group("weight", v)
        pairs = v.ndim == 5 and self._axes(v) == (2,) and 2 * weight.numel() == v.numel()
        if applies(v) and pairs and v.shape[2] == 2 and math.prod(v.shape[3:]) >= SHORTEST_ROW:
            return _Projection.apply(v, weight)
        return super().prox_conjugate(v, step)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(v, weight)
        _run(False, v, weight, result := v.new_empty(v.shape))
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        v, weight = ctx.saved_tensors
        if torch.is_grad_enabled() or not applies(gradient):
            axes = () if v.shape == weight.shape else (2,)
            return torch.func.vjp(lambda v, w: onto_balls(v, w, axes), v, weight)[1](gradient)
        gradients = v.new_empty(v.shape), v.new_empty(weight.shape)
        _run(True, v, weight, gradient, *gradients)
        return gradients


def _run(backward: bool, v: Tensor, weight: Tensor, *others: Tensor) -> None:
    from torchpd._backends.cpu import projection_loops as loops

    operands: Any = arrays(v, weight, *others)
    if v.shape == weight.shape:
        loop = loops.clip_back if backward else loops.clip
        parts = [a.reshape(-1) for a in operands]
    else:
        loop = functools.partial(
            loops.shrink_back if backward else loops.shrink, smallest_square(v.dtype)
        )
        parts = [a.reshape(-1, a.shape[2], a.shape[3] * a.shape[4]) for a in operands]
    threads = min(worthwhile_threads(v.numel()), len(parts[0]))
    in_parallel(lambda _, part: loop(*(a[part] for a in parts)), len(parts[0]), threads)
