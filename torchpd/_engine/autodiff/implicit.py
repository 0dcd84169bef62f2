"""Gradients at a solution, by the implicit function theorem.

Let `F(u, θ) = 0` state optimality, and `S = −(∂F/∂u)⁻¹` be frozen at the solution. From there,
each chord step `u ← u + S·F(u, θ)` leaves the value alone and makes one more derivative in `θ`
exact. Autograd sees `F` as ordinary operations, so captured tensors get gradients too.
"""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose
from torchpd._core.tracing import plain, readable, surely, transformed, untraced
from torchpd._core.tree import Node, leaves, map_tensors, members
from torchpd._core.vmap import detached, opaque
from torchpd._engine.autodiff.edits import Watch, may_capture
from torchpd._engine.loop import Answer
from torchpd._result import ConvergenceWarning, Status
from torchpd.operators._snapshot import LARGEST_CLONE


class Conditions(Node, ABC):
    """Optimality conditions `F(x, y) = 0` at an `answer`. Samples that are not `trusted` have no
    solution, and get zero gradient."""

    def __init__(self, answer: Answer, tol: float, max_iter: int) -> None:
        status, self.max_iter = answer.status, max_iter
        self.trusted = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_ITER))
        self.x, self.y = (choose(self.trusted, part.detach(), 0.0) for part in answer[:2])
        self.tol = max(tol, 100 * torch.finfo(self.x.dtype).eps)

    def differentiable(self, answer: Answer, solution: Pair | None = None) -> Answer:
        """`answer` with its implicit gradients, or else with those of `solution`."""
        x, y = solution or untraced(attach, self)
        x, y = choose(self.trusted, x, answer.x), choose(self.trusted, y, answer.y)
        return answer._replace(x=x, y=y)

    def frozen(self) -> Self:
        """What `solve` needs, without gradients, and safe from later edits of the caller's data."""
        return map_tensors(lambda t: t if _is_large(t) else t.clone(), detached(self))

    @abstractmethod
    def residual(self, x: Tensor, y: Tensor) -> Pair:
        """`F(x, y)`, in differentiable operations."""

    @abstractmethod
    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        """`S·rhs` or `Sᵀ·rhs`, and each sample's relative error."""


def attach(conditions: Conditions) -> Pair:
    """The solution, with its first two derivatives in whatever `conditions` depends on."""
    solution = conditions.x, conditions.y
    if not torch.is_grad_enabled():
        return solution
    watch, terms = Watch(), members(conditions._fields().values())
    with watch.adding_reads(conditions) if any(map(may_capture, terms)) else nullcontext():
        residual = conditions.residual(*solution)
    if not (transformed() or any(part.requires_grad for part in residual)):
        return solution
    link = _Link(conditions.frozen(), watch)
    first = _Chord.apply(link, False, *solution, *residual)
    return _Chord.apply(link, True, *first, *conditions.residual(*first))


def _is_large(tensor: Tensor) -> bool:
    """Whether it is watched for edits, and not cloned."""
    return surely(tensor.numel() > LARGEST_CLONE)


class _Link:
    """What the two chord steps of one solve share."""

    def __init__(self, conditions: Conditions, watch: Watch) -> None:
        self.conditions, self.watch = conditions, watch
        watch.add([tensor for tensor in leaves(conditions) if _is_large(tensor)])
        self.already_solved = False


class _Chord(torch.autograd.Function):
    """`u + S·residual`, where the residual is zero in value."""

    generate_vmap_rule = True

    @staticmethod
    def forward(link: _Link, second: bool, x: Tensor, y: Tensor, *residual: Tensor) -> Pair:
        return x.clone(), y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Pair) -> None:
        ctx.link, ctx.second = inputs[:2]

    @staticmethod
    def backward(ctx: Any, to_x: Tensor, to_y: Tensor) -> tuple[Tensor | None, ...]:
        link = ctx.link
        if ctx.second and not torch.is_grad_enabled():
            # No second derivative can follow, so the first chord step does it all.
            return None, None, to_x, to_y, None, None
        link.watch.check()
        if link.already_solved:
            # What arrives is the last solve's error. Only its derivative matters.
            to_x, to_y = to_x - to_x.detach(), to_y - to_y.detach()
        link.already_solved = ctx.second
        # The first step carries the whole derivative of the solve, and would cancel this one's.
        rhs = (to_x.detach(), to_y.detach()) if ctx.second else (to_x, to_y)
        return None, None, to_x, to_y, *_linear(link.conditions, True, *rhs)


# PyTorch would work it out at each call, which a small solve notices.
_Chord.forward.__signature__ = inspect.signature(_Chord.forward)  # type: ignore[attr-defined]


def _linear(conditions: Conditions, transposed: bool, *rhs: Tensor) -> Pair:
    if plain(rhs[0]) and not torch.is_grad_enabled():
        return _checked_solve(conditions, (rhs[0].detach(), rhs[1].detach()), transposed)
    value = opaque(_checked_solve, conditions, rhs, transposed)
    return _Linear.apply(lambda *v: _linear(conditions, not transposed, *v), *rhs, *value)


def _checked_solve(conditions: Conditions, rhs: Pair, transposed: bool) -> Pair:
    rhs = map_tensors(lambda part: choose(conditions.trusted, part, 0.0), rhs)
    if not readable(rhs[0]) or not (rhs[0].any() or rhs[1].any()):
        return rhs
    solution, error = conditions.solve(rhs, transposed)
    if (failed := error > conditions.tol).any():
        warnings.warn(
            f"the backward solve did not converge for {int(failed.sum())} of {len(error)} samples "
            f"(relative residual {error[failed].max():.1e}, tolerance {conditions.tol:.1e}), so "
            "their gradients are approximate; raise max_iter, unless the solution is not unique "
            "or its constraints are nearly parallel",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution


class _Linear(torch.autograd.Function):
    """Gives a linear map's finished value its derivative, the `transpose`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(transpose: Callable[..., Pair], *rhs_and_value: Tensor) -> Pair:
        return rhs_and_value[2].clone(), rhs_and_value[3].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Pair) -> None:
        ctx.transpose = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.transpose(*gradients), None, None
