"""Hands problems to the kernels. They stand in for built-in classes, never for a subclass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpd._backends.cpu.filters import FusedFilterBank
from torchpd._backends.cpu.ops import applies, checkpoints_to_keep, resume, tv_denoise
from torchpd._backends.cpu.projections import FusedL1, FusedL21
from torchpd._core.batch import Pair, choose, finite_part, nonfinite
from torchpd._core.tracing import compiled_graph, plain, readable
from torchpd._engine.stepping import Backend, Iterate, Loop, in_turn
from torchpd._problem import BoundProblem
from torchpd.functions._base import Function
from torchpd.functions._norms import L1, L21
from torchpd.methods._base import Method, Steps
from torchpd.methods._gafba import GAFBA, correction_gains
from torchpd.operators._base import Operator
from torchpd.operators._filter_bank import FilterBank


class Kernels(Backend):
    """Eager steps, with kernels for filter banks and for the projections of TV."""

    def operator(self, K: Operator) -> Operator:
        return FusedFilterBank(K.filters) if type(K) is FilterBank else K

    def run(
        self,
        method: Method,
        problem: BoundProblem,
        iterate: Iterate,
        schedule: Sequence[Steps],
        loop: Loop = in_turn,
    ) -> Iterate:
        fused = problem._replace(K=self.operator(problem.K), h=_norm(problem.h, iterate.point[1]))
        return super().run(method, fused, iterate, schedule, loop)


def _norm(h: Function, y: Tensor) -> Function:
    if not applies(y):
        return h
    if type(h) is L1:
        return FusedL1()._replace(weight=h._per_group("weight", y).expand_as(y).contiguous())
    if type(h) is L21 and y.ndim == 5 and h._axes(y) == (2,):
        maps = h._per_group("weight", y).expand_as(y[:, :, :1]).contiguous()
        return FusedL21()._replace(weight=maps)
    return h


class Denoiser:
    """Many iterations on `½‖x − y‖² + Σ weight·|∇x|` in one call, for images `(B, C, H, W)`.

    A `weight` is `(B, C, k, H, W)`, or broadcasts to that.
    """

    @staticmethod
    def objection(y: Tensor) -> str | None:
        if y.device.type != "cpu":
            return f"it runs on the CPU, and y is on {y.device}"
        if y.ndim != 4 or y.is_complex():
            return f"it takes real images (B, C, H, W), got {y.dtype} of shape {tuple(y.shape)}"
        return None

    @staticmethod
    def can_run(y: Tensor) -> bool:
        """`torch.func` and `torch.export` cannot take an opaque operator."""
        return y.numel() > 0 and (compiled_graph() or plain(y))

    def unrolled(
        self, y: Tensor, weight: Tensor, isotropic: bool, method: GAFBA, table: Steps, count: int
    ) -> Pair:
        """`x` and the dual after `count` iterations from `x = y`; NaN for non-finite samples.

        Each step in `table` is `(rows, 1)`, and the last row serves for ever.
        """
        alpha, mu = (value + torch.zeros_like(table["tau"]) for value in method._shape(table))
        gains = correction_gains(table | {"alpha": alpha, "mu": mu})
        columns = [table["tau"] / (1 + table["tau"]), table["sigma"], alpha, *gains.values()]
        rows = torch.arange(count, device=y.device).clamp(max=len(alpha) - 1)
        steps = torch.cat(columns, 1)[rows]
        # The last iteration is not corrected, which leaves its predictors as the answer.
        steps[-1, 3:] = 0

        if readable(y) and (y.detach().sum() + weight.detach().sum()).isfinite():
            return _run(y, weight, isotropic, steps)
        sound = ~(nonfinite(y) | nonfinite(weight))
        x, dual = _run(finite_part(y), finite_part(weight), isotropic, steps)
        return choose(sound, x, torch.nan), choose(sound, dual, torch.nan)

    def resumed(self, y: Tensor, weight: Tensor, maps: int, table: Steps, start: Pair) -> Pair:
        """PDHG from `start`, without gradients. `ops.resume` says what 1, 2 and 3 `maps` mean."""
        tau, (x, dual) = table["tau"], start
        zero = torch.zeros_like(tau)
        steps = torch.cat([tau / (1 + tau), table["sigma"], zero + 1, zero, zero], 1)
        z, first = y.flatten(0, 1)[:, None], x.flatten(0, 1)[:, None]
        new_x, dual = resume(z, _planes(weight, x, maps), steps, first, dual.flatten(0, 1))
        return new_x.view(x.shape), dual.unflatten(0, x.shape[:2])


def _planes(maps: Tensor, y: Tensor, count: int) -> Tensor:
    """`maps` `(B, C, count, H, W)`, broadcast as the kernels need and with `B` and `C` merged."""
    size = (1, 1) if maps.shape[3:] == (1, 1) else y.shape[2:]
    return maps.expand(*y.shape[:2], count, *size).flatten(0, 1)


def _run(y: Tensor, weight: Tensor, isotropic: bool, steps: Tensor) -> Pair:
    z, maps = y.flatten(0, 1)[:, None], _planes(weight, y, 1 if isotropic else 2)
    x, dual, *_ = tv_denoise(z, maps, steps, checkpoints_to_keep(z, len(steps)))
    return x.view(y.shape), dual.unflatten(0, y.shape[:2])
