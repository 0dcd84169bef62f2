"""Metrics. A method in a metric is that method, run after a change of variables."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import constant, or_else
from torchpd._core.checks import as_point, check_sign, check_tensor
from torchpd._core.tracing import readable
from torchpd._problem import Terms
from torchpd.functions._base import Function
from torchpd.functions._combinations import Substituted
from torchpd.functions._sets import Equals
from torchpd.operators._base import Identity, Operator
from torchpd.operators._matrix import Matrix, product
from torchpd.operators._sampling import Mask


class Metric:
    """A positive definite matrix `M`, in whose norm `⟨x, Mx⟩` `PAPC` takes its steps.

    Args:
        diagonal: The positive diagonal of `M`, which broadcasts against the variable.
        full: `M` itself, `(n, n)` or `(B, n, n)`, for a variable `(B, n)`. Give this or `diagonal`.
    """

    def __init__(self, *, diagonal: Tensor | None = None, full: Tensor | None = None) -> None:
        if (diagonal is None) == (full is None):
            raise ValueError("a Metric takes exactly one of diagonal and full")
        if full is None:
            check_tensor("diagonal", diagonal, "like the variable", range(33))
            check_sign("a diagonal metric", diagonal, positive=True)
        else:
            check_tensor("full", full, "(n, n) or (B, n, n)", (2, 3))
            square = full.shape[-1] == full.shape[-2]
            if not square or (readable(full) and torch.linalg.cholesky_ex(full).info.any()):
                raise ValueError("a full metric must be square and positive definite")
        self.diagonal, self.full = diagonal, full


class Change(NamedTuple):
    """A change of variables: a square operator and its inverse."""

    forward: Operator
    inverse: Operator

    def of(self, function: Function, like: Tensor) -> Function:
        """`x ↦ function(forward(x))`."""
        if function._is_zero:
            return function
        if (target := function.as_equality()) is not None:
            return Equals(self.inverse(target.expand_as(like)))
        return Substituted(function, self.forward, self.inverse, like)

    def inverted(self) -> "Change":
        return Change(self.inverse, self.forward)


class Scaling(NamedTuple):
    """`x = primal(x̃)` and `y = dual*(ỹ)`, so that `K̃ = dual · K · primal`. None is the identity."""

    primal: Change | None
    dual: Change | None

    def apply(self, terms: Terms, x: Tensor, y: Tensor) -> tuple[Terms, Tensor, Tensor]:
        f, g, h, l = terms.f, terms.g, terms.h, terms.l
        left, right = (change.forward if change else Identity() for change in self[::-1])
        K = product(left, terms.K, right, x)
        if self.primal:
            f, g = None if f is None else self.primal.of(f, x), self.primal.of(g, x)
            x = self.primal.inverse(x)
        if self.dual:
            rows = self.dual.inverted()
            h, l = rows.of(h, y), None if l is None else rows.of(l, y)
            y = self.dual.inverse.adjoint(y)
        return Terms(f, g, h, K, l), x, y


def by_entry(scales: Tensor) -> Change:
    return Change(Mask(scales), Mask(1 / scales))


def inverse_root(name: str, metric: Metric | None, like: Tensor, is_dual: bool) -> Change | None:
    """An `S` for which `SS*`, or `S*S` on the dual side, is the inverse of `metric`."""
    if metric is None or metric.full is None:
        diagonal = None if metric is None else metric.diagonal
        if diagonal is None:
            return None
        # Training may take a Parameter through zero.
        return by_entry(or_else(as_point(name, diagonal, like).abs(), 1.0).rsqrt())
    if like.ndim != 2 or metric.full.shape[-2:] != (like.shape[1],) * 2:
        raise ValueError(
            f"a full {name} must be (n, n) or (B, n, n) for a variable of shape (B, n); "
            f"got {tuple(metric.full.shape)} for {tuple(like.shape)}"
        )
    full = constant(metric.full, like)
    root = torch.linalg.cholesky((full + full.mH) / 2, upper=not is_dual)
    return Change(Matrix(torch.linalg.inv(root)), Matrix(root))
