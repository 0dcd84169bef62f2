"""Operators from outside: a user's function, a matrix, or deepinv's physics."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, dot, ratio
from torchpd._core.checks import check_sign
from torchpd._core.tree import map_tensors
from torchpd.operators._base import Operator, RealInput, probe
from torchpd.operators._matrix import Matrix


class LinearMap(Operator):
    """A linear function on batches as an operator.

    Without `adjoint`, autograd supplies it. It then needs `shape`, one input sample's shape
    (and `complex_input`), unless a solve provides the variable. `norm` is an upper bound on the
    norm; without it the norm is estimated, with a `NormEstimateWarning`.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        shape: Sequence[int] | None = None,
        norm: Scalar | None = None,
        complex_input: bool = False,
    ) -> None:
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("LinearMap's forward and adjoint must be functions of one tensor")
        self._forward, self._adjoint = forward, adjoint
        self.shape = None if shape is None else tuple(shape)
        self.norm = None if norm is None else check_sign("norm", norm)
        self.complex_input = complex_input

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is not None:
            return self._adjoint(y)
        if self.shape is None:
            raise ValueError(
                "the adjoint by autograd needs the shape of one input sample: "
                "pass LinearMap(forward, shape=...) or LinearMap(forward, adjoint)"
            )
        origin = y.real.new_zeros(y.shape[0], *self.shape)
        pullback = torch.func.vjp(self._forward, origin + 0j if self.complex_input else origin)[1]
        return pullback(y)[0]

    def norm_bound(self, x: Tensor) -> Tensor:
        if self.norm is None:
            return Operator.norm_bound(self.fitted_to(x), x)
        return constant(self.norm, x)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(shape=tuple(x.shape[1:]), complex_input=x.is_complex())


def as_operator(name: str, operator: Any) -> Operator:
    if isinstance(operator, Operator):
        return operator
    if isinstance(operator, Tensor):
        return Matrix(operator)
    if hasattr(operator, "A") and hasattr(operator, "A_adjoint"):
        # deepinv: calling the object would add noise, and its own norm is a random estimate.
        return LinearMap(operator.A, operator.A_adjoint)
    if hasattr(operator, "A") and hasattr(operator, "noise_model"):
        raise TypeError(f"{name} must be linear, but {type(operator).__name__} has no A_adjoint")
    if callable(operator) and not isinstance(operator, type):
        return LinearMap(operator)
    raise TypeError(
        f"{name} must be an Operator instance, a matrix, a linear function or a deepinv "
        f"LinearPhysics, got {operator!r:.60}"
    )


def bind_operator(operator: Operator, x: Any) -> tuple[Operator, Any]:
    """The operator fitted to `x`, and its output there."""
    operator = operator.fitted_to(x)
    output = operator(x)
    blocks = output if isinstance(output, tuple) else (output,)
    if isinstance(x, Tensor) and not x.is_complex() and any(b.is_complex() for b in blocks):
        operator = RealInput(operator)
    return operator, output


def check_adjoint(operator: Any, x: Any, tol: float | None = None) -> float:
    """Test `⟨Ku, v⟩ = ⟨u, K*v⟩` on random `u` shaped like `x`; return the relative error.

    Raises `ValueError` above `tol` (1e-10 in float64, 1e-4 in float32).
    """
    operator, output = bind_operator(as_operator("operator", operator), x)
    seeds = iter(range(1 << 30))

    def blocks(value: Any) -> tuple[Tensor, ...]:
        return value if isinstance(value, tuple) else (value,)

    def inner(a: Any, b: Any) -> Tensor:
        return torch.stack(
            [dot(p, q).sum() for p, q in zip(blocks(a), blocks(b), strict=True)]
        ).sum()

    error = 0.0
    with torch.no_grad():
        for _ in range(4):
            u, v = (map_tensors(lambda t: probe(t, next(seeds)), like) for like in (x, output))
            image, back = operator(u), operator.adjoint(v)
            if [b.shape for b in blocks(back)] != [b.shape for b in blocks(u)]:
                raise ValueError("the adjoint does not return the shape of the operator's input")
            # ⟨Ku, v⟩ has about the size of ‖Ku‖, since v has independent unit entries.
            size = (inner(image, image) + inner(back, back)).sqrt()
            mismatch = ratio((inner(image, v) - inner(u, back)).abs(), size)
            error = max(error, mismatch.nan_to_num(torch.inf).item())
    if tol is None:
        tol = 1e-10 if size.dtype == torch.float64 else 1e-4
    if error > tol:
        raise ValueError(
            f"the adjoint is wrong: ⟨Ku, v⟩ and ⟨u, K*v⟩ differ by {error:.2e} relative, "
            f"above {tol:g}"
        )
    return error
