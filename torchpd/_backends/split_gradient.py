"""A TV problem whose dual is one tensor for each direction, for the compiled step.

The compiler writes out every stack of directions, but fuses separate ones into their consumers.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, squared
from torchpd._engine.stepping import Iterate
from torchpd._problem import BoundProblem
from torchpd.functions._norms import L1, L21, GroupNorm
from torchpd.functions._projections import onto_balls, shrinkage
from torchpd.methods._base import Method, State
from torchpd.methods._gafba import is_gafba
from torchpd.operators._differences import Gradient, difference, difference_adjoint


def by_direction(method: Method, problem: BoundProblem, iterate: Iterate) -> BoundProblem:
    """Separate the directions if this is TV, and the step only adds and subtracts duals."""
    h, y, sums = problem.h, iterate.point[1], iterate.ergodic or iterate.epoch
    if not is_gafba(method) or "image" in iterate.state or sums or type(problem.K) is not Gradient:
        return problem
    if not problem.K.is_plain:
        return problem
    if type(h) is L1 or (type(h) is L21 and h._axes(y) in ((2,), (1, 2))):
        return problem._replace(K=_Gradient(), h=_Norm(h, y))
    return problem


def separated(problem: BoundProblem, state: State) -> dict[str, Any]:
    """`state` as `problem` takes it."""
    if not isinstance(problem.K, _Gradient):
        return state
    rank = state["y"].ndim
    return {k: _Directions(v.unbind(2)) if v.ndim == rank else v for k, v in state.items()}


def stacked(state: dict[str, Any]) -> State:
    return {
        k: torch.stack(v.parts, 2) if isinstance(v, _Directions) else v for k, v in state.items()
    }


class _Directions:
    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.parts, self.ndim = tuple(parts), parts[0].ndim

    def __add__(self, other: "_Directions") -> "_Directions":
        return _Directions([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: "_Directions") -> "_Directions":
        return _Directions([a - b for a, b in zip(self.parts, other.parts, strict=True)])


class _Gradient:
    def __call__(self, x: Tensor) -> _Directions:
        return _Directions([_Difference.apply(x, axis, False) for axis in range(2, x.ndim)])

    def adjoint(self, y: _Directions) -> Tensor:
        first, *rest = (_Difference.apply(part, 2 + d, True) for d, part in enumerate(y.parts))
        return sum(rest, first)


class _Difference(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, axis: int, adjoint: bool) -> Tensor:
        ctx.axis, ctx.adjoint = axis, adjoint
        return (difference_adjoint if adjoint else difference)(value, axis)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return (difference if ctx.adjoint else difference_adjoint)(gradient, ctx.axis), None, None


class _Norm:
    def __init__(self, norm: GroupNorm, y: Tensor) -> None:
        self.axes, self.weights = norm._axes(y), norm._per_group("weight", y).unbind(2)

    def prox_conjugate(self, v: _Directions, step: Scalar) -> _Directions:
        if not self.axes:
            weights = self.weights * (len(v.parts) // len(self.weights))
            return _Directions([onto_balls(p, w) for p, w in zip(v.parts, weights, strict=True)])
        first, *rest = (squared(part) for part in v.parts)
        squares = sum(rest, first)
        squares = squares.sum(1, keepdim=True) if 1 in self.axes else squares
        factor = shrinkage(squares, self.weights[0])
        return _Directions([factor * part for part in v.parts])
