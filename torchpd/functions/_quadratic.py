"""Least squares, quadratic and linear functions."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._batch import Scalar, constant, dot, flat, largest, per_sample, squared, total
from torchpd._checks import as_point, as_weight, check_sign, check_tensor, check_value
from torchpd._context import readable
from torchpd._linalg import ShiftedSystem
from torchpd._term import finite_part
from torchpd.functions._base import Function
from torchpd.operators._custom import as_operator, bind_operator
from torchpd.operators._matrix import Matrix


class SquaredL2(Function):
    """`weight/2 · ‖operator(x) − target‖²`; `weight` may be a map over the residual.

    It is always smooth. It has a prox without an operator, and with one whose normal equations
    are cheap: a dense matrix, a mask, a circular convolution, downsampling, single-coil MRI or
    CT with few rays.
    """

    _per_sample = ("target", "weight", "_pulled_back")

    def __init__(
        self, target: Scalar | None = None, weight: Scalar = 1.0, operator: Any = None
    ) -> None:
        self.target = 0.0 if target is None else check_value("target", target)
        self.weight = check_sign("weight", weight)
        self.operator = None if operator is None else as_operator("operator", operator)
        self._entrywise = operator is None
        self._output_shape: tuple[int, ...] | None = None
        self._pulled_back: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        output = x if self.operator is None else self.operator(x)
        target, weight = self._fitted(output)
        return total(weight * squared(output - target)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        output = x if self.operator is None else self.operator(x)
        target, weight = self._fitted(output)
        residual = weight * (output - target)
        gradient = residual if self.operator is None else self.operator.adjoint(residual)
        return gradient if x.is_complex() else gradient.real

    def lipschitz(self, x: Tensor) -> Tensor:
        if self.operator is None:
            return largest(self._fitted(x)[1])
        bound = self if self._output_shape is not None else self._bind(x)
        return largest(constant(bound.weight, x)) * self.operator.norm_bound(x).square()

    def convexity(self, x: Tensor) -> Tensor:
        return flat(self._fitted(x)[1]).amin(1) if self.operator is None else constant(0.0, x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        if self.operator is None:
            target, weight = self._fitted(v)
            pull = per_sample(step, v) * weight
            return v + pull / (1 + pull) * (target - v)
        ready = self if self._pulled_back is not None else self._bind(v)._prepared()
        if ready.operator is None or ready._pulled_back is None:
            raise NotImplementedError(f"{self!r} has no exact prox; use it as f")
        pull = per_sample(step, v) * per_sample(constant(ready.weight, v).flatten(), v)
        return ready.operator._resolvent(v + pull * ready._pulled_back, pull)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        if self.operator is not None:
            return super().prox_conjugate(v, step)
        (target, weight), step = self._fitted(v), per_sample(step, v)
        return weight / (weight + step) * (v - step * target)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        target, weight = self._fitted(y)
        return target + y / weight

    def _fitted(self, output: Tensor) -> tuple[Tensor, Tensor]:
        return as_point("target", self.target, output), as_weight("weight", self.weight, output)

    def _has_prox(self) -> bool:
        uniform = not isinstance(self.weight, Tensor) or math.prod(self.weight.shape[1:]) == 1
        return self.operator is None or (uniform and self.operator._has_resolvent())

    def _has_smooth_conjugate(self) -> bool:
        return self.operator is None

    def _bind(self, x: Tensor) -> Self:
        operator, output = (None, x) if self.operator is None else bind_operator(self.operator, x)
        target, weight = self._fitted(output)
        if target.is_complex() and not output.is_complex():
            raise TypeError("target is complex but the variable is real; start from a complex x0")
        return self._replace(
            operator=operator, target=target, weight=weight, _output_shape=tuple(output.shape)
        )

    def _cached(self) -> Self:
        if self.operator is None or self._output_shape is None or not self._has_prox():
            return self
        assert isinstance(self.target, Tensor)
        return self._replace(
            operator=self.operator._with_resolvent(),
            _pulled_back=self.operator.adjoint(self.target.expand(self._output_shape)),
        )


class Linear(Function):
    """`Re⟨c, x⟩`."""

    _per_sample = _points = ("c",)
    _entrywise = True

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


class Quadratic(Function):
    """`½⟨x, Px⟩ + ⟨q, x⟩` for `x` of shape `(B, n)`.

    `P` is dense, `(n, n)` or `(B, n, n)`; its symmetric part must be positive semidefinite.
    """

    _per_sample = _points = ("q",)

    def __init__(self, P: Tensor, q: Scalar | None = None) -> None:
        check_tensor("P", P, "(n, n) or (B, n, n)", (2, 3))
        if P.shape[-1] != P.shape[-2] or P.layout != torch.strided:
            raise ValueError(f"P must be dense and square, got {P.layout} of {tuple(P.shape)}")
        self.P = Matrix((P + P.mH) / 2)
        self.q = 0.0 if q is None else check_value("q", q)
        self._system: ShiftedSystem | None = None
        if readable(P) and P.numel():
            values = self._eigenvalues().detach()
            slack = 100 * torch.finfo(values.dtype).eps * values.abs().amax(-1)
            if (values[..., 0] < -slack).any():
                raise ValueError(
                    f"P is not convex: it has the eigenvalue {values.min().item():g}, "
                    "and must be positive semidefinite"
                )

    def __call__(self, x: Tensor) -> Tensor:
        return dot(self.P(x) / 2 + as_point("q", self.q, x), x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.P(x) + as_point("q", self.q, x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.P.norm_bound(x)

    def convexity(self, x: Tensor) -> Tensor:
        return constant(self._eigenvalues()[..., 0].relu(), x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        system = self._system or ShiftedSystem(constant(self.P.A, v))
        step = per_sample(step, v)
        return system.solve(v - step * as_point("q", self.q, v), step)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        shifted = y - as_point("q", self.q, y)
        return torch.linalg.solve(constant(self.P.A, y), shifted.unsqueeze(-1)).squeeze(-1)

    def _eigenvalues(self) -> Tensor:
        return torch.linalg.eigvalsh(finite_part(self.P.A))

    def _bind(self, x: Tensor) -> Self:
        return super()._bind(x)._replace(P=self.P._bind(x))

    def _cached(self) -> Self:
        return self._replace(_system=ShiftedSystem(self.P.A))
