"""Eager steps, with kernels for a filter bank and for the projection of its dual."""

from typing import Any

import torch
from torch import Tensor

from torchpd._backends.families import CPU, kernels
from torchpd._core.batch import Scalar
from torchpd._core.tracing import plain
from torchpd._engine.stepping import Eager, Iterate, Job
from torchpd.functions._norms import L1
from torchpd.functions._projections import onto_balls
from torchpd.operators._base import Operator
from torchpd.operators._filter_bank import FilterBank

SHORTEST_ROW = 16  # derived: one vector of the widest CPUs


class FusedFilters(Eager):
    """For any method on `Σ weight·|Kx|`. A GPU keeps its library's convolutions."""

    def __init__(self, family: str) -> None:
        self.family = family

    def objection(self, job: Job) -> str | None:
        if type(job.problem.h) is not L1 or not plain(job.iterate.point[1]):
            return "filter kernels take a weighted sum of absolute values"
        return None

    def operator(self, K: Operator) -> Operator:
        return FusedFilterBank(K.filters) if type(K) is FilterBank and self.family == CPU else K

    def run(self, job: Job) -> Iterate:
        y, h = job.iterate.point[1], job.problem.h
        assert isinstance(h, L1)
        if _is_ordinary(y):
            weight = h._per_group("weight", y).expand_as(y).contiguous()
            h = FusedL1()._replace(weight=weight, family=self.family)
        faster = job.problem._replace(K=self.operator(job.problem.K), h=h)
        return super().run(job._replace(problem=faster))


def _is_ordinary(x: Tensor) -> bool:
    return x.is_floating_point() and plain(x) and x.numel() > 0


class FusedL1(L1):
    """With a weight for every entry."""

    family: str

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        weight = self._per_group("weight", v)
        if _is_ordinary(v) and weight.shape == v.shape:
            return Clip.apply(self.family, v, weight)
        return super().prox_conjugate(v, step)


class Clip(torch.autograd.Function):
    """`v` clipped to `±weight`, which has its shape."""

    @staticmethod
    def forward(ctx: Any, family: str, v: Tensor, weight: Tensor) -> Tensor:
        ctx.kernels = kernels(f"filters.{family}")
        ctx.save_for_backward(v, weight)
        return ctx.kernels.clip(v, weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not plain(gradient):
            return None, *torch.func.vjp(onto_balls, *ctx.saved_tensors)[1](gradient)
        return None, *ctx.kernels.clip_backward(*ctx.saved_tensors, gradient)


class FusedFilterBank(FilterBank):
    """For square filters, a multiple of eight of them, on the CPU."""

    def __call__(self, x: Tensor) -> Tensor:
        if not (_is_ordinary(x) and x.shape[-1] >= SHORTEST_ROW):
            return super().__call__(x)
        filters = self._fitted(x, axis=1)
        y = _Correlation.apply("y", x.reshape(-1, filters.shape[1], *x.shape[2:]), filters, None)
        return y.reshape(len(x), -1, *x.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        if not (_is_ordinary(y) and y.shape[-1] >= SHORTEST_ROW):
            return super().adjoint(y)
        filters = self._fitted(y, axis=0)
        x = _Correlation.apply("x", None, filters, y.reshape(-1, len(filters), *y.shape[2:]))
        return x.reshape(len(y), -1, *y.shape[2:])


class _Correlation(torch.autograd.Function):
    """The gradient of `⟨filters ∗ x, y⟩` in the `wanted` one of its three arguments.

    The form is linear in each, so every derivative of this is this again.
    """

    @staticmethod
    def forward(
        ctx: Any, wanted: str, x: Tensor | None, filters: Tensor, y: Tensor | None
    ) -> Tensor:
        ctx.wanted, cpu = wanted, kernels("filters.cpu")
        ctx.save_for_backward(x, filters, y)
        if wanted == "y":
            return cpu.correlate(x, filters)
        return cpu.adjoint(filters, y) if wanted == "x" else cpu.filter_gradient(x, filters, y)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        given = dict(zip(("x", "filters", "y"), ctx.saved_tensors, strict=True))
        given[ctx.wanted] = gradient
        return None, *(
            _Correlation.apply(name, *given.values()) if needed and name != ctx.wanted else None
            for name, needed in zip(given, ctx.needs_input_grad[1:], strict=True)
        )
