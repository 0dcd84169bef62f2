"""Least squares, quadratic and linear functions."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import (
    Scalar,
    constant,
    dot,
    finite_part,
    flat,
    largest,
    per_sample,
    ratio,
    squared,
    total,
)
from torchpd._core.checks import as_point, as_weight, check_sign, check_tensor, check_value
from torchpd._core.devices import widest
from torchpd._core.linalg import ShiftedSystem
from torchpd._core.term import prepared
from torchpd._core.tracing import surely
from torchpd._core.vmap import opaque
from torchpd.functions._base import Function, QuadraticForm, Sizes
from torchpd.functions._convexity import check_convex
from torchpd.operators._base import Identity, Operator
from torchpd.operators._block import joined
from torchpd.operators._custom import as_operator, bind_operator
from torchpd.operators._matrix import Matrix, probed, product, stated_entries
from torchpd.operators._shard import Shard
from torchpd.operators._sharded import own_part

LARGEST_NORMAL_MATRIX = 1 << 25  # tuned: the most entries of AᵀA to form, over all samples


class SquaredL2(Function):
    """Least squares, `weight/2 · ‖operator(x) − target‖²`, for `x` `(B, ...)`.

    It is always smooth. It has a prox without an operator, and with one whose normal equations are
    cheap: a dense matrix, a mask, a circular convolution, downsampling, single-coil MRI or CT with
    few rays.

    Args:
        target: The data, which broadcast against `operator(x)`; by default zero. For an operator
            that gives several tensors, as many tensors.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against the residual.
        operator: An `Operator`, a matrix, a linear function or a deepinv physics; by default the
            identity.

    Example:
        >>> SquaredL2(torch.tensor([[1.0, 3.0]])).gradient(torch.zeros(1, 2))
        tensor([[-1., -3.]])
    """

    batch_fields = ("target", "weight", "_pulled_back")

    def __init__(
        self, target: Scalar | None = None, weight: Scalar = 1.0, operator: Any = None
    ) -> None:
        target, operator = joined(target, operator)
        self.target = 0.0 if target is None else check_value("target", target)
        self.weight = check_sign("weight", weight)
        self.operator = None if operator is None else as_operator("operator", operator)
        self._output_shape: tuple[int, ...] | None = None
        self._pulled_back: Tensor | None = None

    @property
    def is_entrywise(self) -> bool:  # type: ignore[override]
        return self.operator is None

    def __call__(self, x: Tensor) -> Tensor:
        output = x if self.operator is None else self.operator(x)
        target, weight = self._fitted(output)
        return total(weight * squared(output - target)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        own = self._on_this_rank()[0]
        output = x if own.operator is None else own.operator(x)
        target, weight = own._fitted(output)
        residual = weight * (output - target)
        gradient = residual if own.operator is None else own.operator.adjoint(residual)
        return gradient if x.is_complex() else gradient.real

    def lipschitz(self, x: Tensor) -> Tensor:
        if self.operator is None:
            return largest(self._fitted(x)[1])
        bound = self if self._output_shape is not None else self.fitted_to(x)
        return largest(constant(bound.weight, x)) * self.operator.norm_bound(x).square()

    def convexity(self, x: Tensor) -> Tensor:
        return flat(self._fitted(x)[1]).amin(1) if self.operator is None else constant(0.0, x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        if self.operator is None:
            target, weight = self._fitted(v)
            pull = per_sample(step, v) * weight
            return v + pull / (1 + pull) * (target - v)
        ready = self if self._pulled_back is not None else prepared(self.fitted_to(v)).with_prox()
        if ready.operator is None or ready._pulled_back is None:
            raise NotImplementedError(f"{self!r} has no exact prox; use it as f")
        pull = per_sample(step, v) * per_sample(constant(ready.weight, v).flatten(), v)
        return ready.operator.resolvent(v + pull * ready._pulled_back, pull)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        if self.operator is not None:
            return super().prox_conjugate(v, step)
        (target, weight), step = self._fitted(v), per_sample(step, v)
        return weight / (weight + step) * (v - step * target)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        target, weight = self._fitted(y)
        return target + y / weight

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        target, weight = (widest(constant(value, x)) for value in (self.target, self.weight))
        diagonal = (Identity() if self.operator is None else self.operator).as_diagonal(x)
        if diagonal is not None and not (diagonal.is_complex() or target.is_complex()):
            return QuadraticForm(-weight * diagonal * target, weight * diagonal * diagonal)
        A = stated_entries(self.operator, x) if self.operator is not None and x.ndim == 2 else None
        if A is None or A.values.is_complex() or self._output_shape is None:
            return None
        entries = max(A.blocks, weight.shape[0]) * x.shape[1] * max(A.shape)
        if surely(entries > LARGEST_NORMAL_MATRIX):
            return None
        target, weight = (flat(v.expand(-1, *self._output_shape[1:])) for v in (target, weight))
        matrix = widest(A.dense())  # the normal equations square the condition number
        linear = -((weight * target)[:, None] @ matrix)[:, 0]
        return QuadraticForm(linear, None, matrix.mT @ (weight[:, :, None] * matrix))

    def typical_sizes(self, x: Tensor) -> Sizes:
        if self.operator is None:
            target, weight = self._fitted(x)
            return Sizes(target, weight * target)
        slope = self.gradient(torch.zeros_like(x))
        return Sizes(ratio(slope, per_sample(self.lipschitz(x).reshape(-1), x)), slope)

    def lipschitz_through(self, S: Operator, x: Tensor) -> Tensor:
        weight, diagonal = constant(self.weight, x), S.as_diagonal(x)
        if self.operator is not None:
            return largest(weight) * product(Identity(), self.operator, S, x).norm_bound(x).square()
        if diagonal is None:
            return super().lipschitz_through(S, x)
        return largest(weight * squared(diagonal))

    def _with_entries(self, x: Tensor) -> Self:
        return self if self.operator is None else self._replace(operator=probed(self.operator, x))

    def _on_this_rank(self) -> tuple[Self, Shard | None]:
        """Of a gathered scan, the terms of this rank, which spare sending the measurements."""
        operator, shard = own_part(self.operator)
        if shard is None or self._output_shape is None:
            return self, None
        assert isinstance(self.target, Tensor) and isinstance(self.weight, Tensor)
        target, weight = shard.own(self.target), shard.own(self.weight)
        return self._replace(operator=operator, target=target, weight=weight), shard

    def _fitted(self, output: Tensor) -> tuple[Tensor, Tensor]:
        return as_point("target", self.target, output), as_weight("weight", self.weight, output)

    def has_prox(self) -> bool:
        uniform = not isinstance(self.weight, Tensor) or math.prod(self.weight.shape[1:]) == 1
        return self.operator is None or (uniform and self.operator.has_resolvent())

    def has_smooth_conjugate(self) -> bool:
        return self.operator is None

    def fitted_to(self, x: Tensor) -> Self:
        operator, output = (None, x) if self.operator is None else bind_operator(self.operator, x)
        target, weight = self._fitted(output)
        if target.is_complex() and not output.is_complex():
            raise TypeError("target is complex but the variable is real; start from a complex x0")
        return self._replace(
            operator=operator, target=target, weight=weight, _output_shape=tuple(output.shape)
        )

    def with_prox(self) -> Self:
        can = self._output_shape is not None and self.has_prox()
        if self.operator is None or self._pulled_back is not None or not can:
            return self
        assert isinstance(self.target, Tensor) and self._output_shape is not None
        return self._replace(
            operator=self.operator.with_resolvent(),
            _pulled_back=self.operator.adjoint(self.target.expand(self._output_shape)),
        )


class Linear(Function):
    """`Re⟨c, x⟩`, for `x` `(B, ...)`.

    Args:
        c: The cost, which broadcasts against `x`.
    """

    batch_fields = _points = ("c",)
    is_entrywise = _is_linear = True

    def __init__(self, c: Tensor) -> None:
        self.c = check_value("c", c)

    def __call__(self, x: Tensor) -> Tensor:
        return dot(self.gradient(x), x)

    def gradient(self, x: Tensor) -> Tensor:
        return as_point("c", self.c, x).expand_as(x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return constant(0.0, x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - per_sample(step, v) * self.gradient(v)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return self.gradient(v).to(v.dtype)

    def as_quadratic(self, x: Tensor) -> QuadraticForm:
        return QuadraticForm(as_point("c", self.c, x))


class Quadratic(Function):
    """`½⟨x, Px⟩ + ⟨q, x⟩`, for `x` `(B, n)`.

    Args:
        P: `(n, n)` or `(B, n, n)`. Its symmetric part must be positive semidefinite. With a sparse
            `P` the function is smooth, but has no prox.
        q: The linear coefficients, which broadcast against `x`; by default zero.
    """

    batch_fields = _points = ("q",)
    _is_symmetric = False

    def __init__(self, P: Tensor, q: Scalar | None = None) -> None:
        check_tensor("P", P, "(n, n) or (B, n, n)", (2, 3))
        if P.shape[-1] != P.shape[-2]:
            raise ValueError(f"P must be square, got shape {tuple(P.shape)}")
        self.P = Matrix(P)
        self.q = 0.0 if q is None else check_value("q", q)
        self._system: ShiftedSystem | None = None
        if not torch.compiler.is_compiling():
            opaque(check_convex, P)

    def __call__(self, x: Tensor) -> Tensor:
        return dot(self.P(x) / 2 + as_point("q", self.q, x), x)

    def gradient(self, x: Tensor) -> Tensor:
        curvature = self.P(x) if self._is_symmetric else (self.P(x) + self.P.adjoint(x)) / 2
        return curvature + as_point("q", self.q, x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self._symmetric(x).norm_bound(x)

    def lipschitz_through(self, S: Operator, x: Tensor) -> Tensor:
        matrix = S.as_matrix(x)
        transposed = S if matrix is None else Matrix(matrix.mH)
        return product(transposed, self._symmetric(x), S, x).norm_bound(x)

    def convexity(self, x: Tensor) -> Tensor:
        if not self.has_prox():
            return constant(0.0, x)
        return torch.linalg.eigvalsh(finite_part(self._symmetric(x).A))[..., 0].relu()

    def has_prox(self) -> bool:
        return self.P.has_resolvent()

    has_smooth_conjugate = has_prox

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        system = self._system or ShiftedSystem(self._symmetric(v).A)
        step = per_sample(step, v)
        return system.solve(v - step * as_point("q", self.q, v), step)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        shifted = y - as_point("q", self.q, y)
        return torch.linalg.solve(self._symmetric(y).A, shifted.unsqueeze(-1)).squeeze(-1)

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        if x.ndim != 2:
            return None
        return QuadraticForm(as_point("q", self.q, x), None, self.P.as_matrix(x))

    def fitted_to(self, x: Tensor) -> Self:
        fitted = super().fitted_to(x)
        return fitted._replace(P=self._symmetric(x), _is_symmetric=self.has_prox())

    def with_prox(self) -> Self:
        return self._replace(_system=self._system or ShiftedSystem(self.P.A))

    def _symmetric(self, x: Tensor) -> Matrix:
        """`P` fitted to `x`. A sparse one stays as it is, and still bounds the norm."""
        P = self.P.fitted_to(x)
        return P if self._is_symmetric or P.A.is_sparse else Matrix((P.A + P.A.mH) / 2)
