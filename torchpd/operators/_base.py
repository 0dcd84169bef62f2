"""The operator interface and its algebra."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._batch import Scalar, constant, norm, per_sample, ratio
from torchpd._checks import as_sample_weight, check_value
from torchpd._term import Term, map_tensors

POWER_ITERATIONS = 60
ESTIMATE_INFLATION = 1.05


class NormEstimateWarning(UserWarning):
    """An operator has no known norm bound, so the guarantee rests on an estimate."""


class Operator(Term):
    """A linear map on batches. Subclasses define `__call__`, `adjoint` and `norm_bound`.

    `A @ B`, `A + B`, `A - B`, `2 * A` and `A.H` are operators too.
    """

    def __call__(self, x: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} does not define __call__")

    def adjoint(self, y: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} does not define adjoint")

    def norm_bound(self, x: Any) -> Tensor:
        """An upper bound on `‖K‖` for inputs shaped like `x`: shape `()`, or `(B,)`.

        This fallback is an estimate, by power iteration and inflated, and warns so.
        """
        warnings.warn(
            f"{type(self).__name__} has no norm bound, so the steps rest on an estimate "
            f"(power iteration, inflated by {ESTIMATE_INFLATION - 1:.0%}); pass a true bound "
            "with LinearMap(..., norm=...) for the guarantee",
            NormEstimateWarning,
            stacklevel=2,
        )
        v = probe(x[:1]).expand_as(x).contiguous()
        with torch.no_grad():
            for _ in range(POWER_ITERATIONS):
                v = self.adjoint(self(v))
                v = ratio(v, per_sample(norm(v), v))
        return ESTIMATE_INFLATION * norm(self(v))

    @property
    def H(self) -> "Operator":
        return Adjoint(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: Scalar) -> "Operator":
        if isinstance(factor, Operator):
            raise TypeError("compose operators with @, not *")
        return Multiple(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    def _bind(self, x: Any) -> Self:
        """This operator with its tensors checked against `x` and moved to it."""
        return self

    def _has_resolvent(self) -> bool:
        return False

    def _resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        """`(I + c·K*K)⁻¹ b`, where that is cheap and exact."""
        raise NotImplementedError

    def _with_resolvent(self) -> Self:
        """This operator, with what `_resolvent` needs computed once."""
        return self

    def _is_unitary(self) -> bool:
        return False


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """A fixed random tensor, drawn without touching the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)


class Identity(Operator):
    """`x ↦ x`."""

    _per_sample = ()

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.0, x)

    def _has_resolvent(self) -> bool:
        return True

    def _resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return b / (1 + c)


class Multiple(Operator):
    """`factor · operator`, with a number or one factor for each sample."""

    _per_sample = ("factor",)

    def __init__(self, factor: Scalar, operator: Operator) -> None:
        self.factor = check_value("an operator's factor", factor)
        self.operator = operator

    def __call__(self, x: Any) -> Any:
        return self.operator(map_tensors(lambda block: self._factor(block) * block, x))

    def adjoint(self, y: Any) -> Any:
        x = self.operator.adjoint(y)
        return map_tensors(lambda block: self._factor(block).conj() * block, x)

    def norm_bound(self, x: Any) -> Tensor:
        return self._factor(x).abs().flatten().squeeze(0) * self.operator.norm_bound(x)

    def _factor(self, x: Any) -> Tensor:
        return as_sample_weight("factor", self.factor, x if isinstance(x, Tensor) else x[0])

    def _bind(self, x: Any) -> Self:
        return self._replace(factor=self._factor(x).flatten(), operator=self.operator._bind(x))


class Adjoint(Operator):
    _per_sample = ()

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def __call__(self, x: Any) -> Any:
        return self.operator.adjoint(x)

    def adjoint(self, y: Any) -> Any:
        return self.operator(y)

    def norm_bound(self, x: Any) -> Tensor:
        return self.operator.norm_bound(self(x))

    @property
    def H(self) -> Operator:
        return self.operator

    def _bind(self, x: Any) -> Self:
        return self._replace(operator=self.operator._bind(self(x)))


class Composition(Operator):
    _per_sample = ()

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner

    def __call__(self, x: Any) -> Any:
        return self.outer(self.inner(x))

    def adjoint(self, y: Any) -> Any:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm_bound(self, x: Any) -> Tensor:
        return self.outer.norm_bound(self.inner(x)) * self.inner.norm_bound(x)

    def _bind(self, x: Any) -> Self:
        inner = self.inner._bind(x)
        return self._replace(outer=self.outer._bind(inner(x)), inner=inner)

    def _has_resolvent(self) -> bool:
        return self.inner._is_unitary() and self.outer._has_resolvent()

    def _resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.inner.adjoint(self.outer._resolvent(self.inner(b), c))


class Sum(Operator):
    _per_sample = ()

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first, self.second = first, second

    def __call__(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:
            raise ValueError(
                f"operators in a sum must give one shape, got {tuple(first.shape)} "
                f"and {tuple(second.shape)}"
            )
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.first.norm_bound(x) + self.second.norm_bound(x)

    def _bind(self, x: Tensor) -> Self:
        return self._replace(first=self.first._bind(x), second=self.second._bind(x))


class RealInput(Operator):
    """A complex operator restricted to real inputs: its adjoint keeps the real part."""

    _per_sample = ()

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def __call__(self, x: Tensor) -> Any:
        return self.operator(x)

    def adjoint(self, y: Any) -> Tensor:
        return torch.real(self.operator.adjoint(y))

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound(x)
