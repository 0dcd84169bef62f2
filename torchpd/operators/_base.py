"""The operator interface and its algebra."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, per_sample, ratio, safe_sqrt, squared
from torchpd._core.checks import as_sample_weight, check_count, check_value
from torchpd._core.term import Term
from torchpd._core.tracing import readable
from torchpd._core.tree import map_tensors
from torchpd.operators._gaps import interpolated, trusted
from torchpd.operators._probing import ESTIMATE_INFLATION, one_signed_square, power_iteration
from torchpd.operators._symbols import flat_symbol, probed_symbol


class NormEstimateWarning(UserWarning):
    """An operator has no known norm bound, so the guarantee rests on an estimate."""


class Operator(Term):
    """A linear map `K` on batches `(B, ...)`.

    A subclass defines `__call__` (or `forward`), `adjoint` and `norm_bound`. `A @ B`, `A + B`,
    `A - B`, `2 * A` and `A.H` are operators too.

    The other methods are optional hooks, by which an operator says what else it can do. A subclass
    that overrides `__call__` or `adjoint` inherits no hook, since that would describe its parent's
    map.

    Example:
        >>> K = 2 * Mask(torch.tensor([1.0, 0.0])) @ Identity()
        >>> K(torch.ones(1, 2))
        tensor([[2., 0.]])
    """

    _shortcuts: ClassVar[Mapping[str, tuple[str, ...]]] = dict.fromkeys(
        (
            *("as_matrix", "as_diagonal", "column_squares", "has_resolvent", "is_unitary"),
            *("approximate_inverse", "batch_fields", "norm_bound", "normal_symbol", "output_like"),
            "has_one_sign",
        ),
        ("__call__", "adjoint"),
    )
    _is_cloned = True  # whether a snapshot clones its tensors

    def __call__(self, x: Any) -> Any:
        """`Kx`. A subclass may define `forward` instead, as other modules do.

        Args:
            x: The input `(B, ...)`.
        """
        return super().__call__(x)

    def adjoint(self, y: Any) -> Any:
        """`K*y`, with `⟨Kx, y⟩ = ⟨x, K*y⟩`.

        Args:
            y: A tensor with the shape of `Kx`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define adjoint")

    def norm_bound(self, x: Any) -> Tensor:
        """An upper bound on `‖K‖`, of shape `()` or `(B,)`.

        Unless a subclass overrides it, this is an inflated estimate by power iteration, with a
        `NormEstimateWarning`. The estimate refuses an operator whose adjoint is wrong.

        Args:
            x: An input. The bound holds for all inputs of its shape.
        """
        estimate = ESTIMATE_INFLATION * power_iteration(self, x)
        _warn_of_estimate(self)
        return estimate

    @property
    def H(self) -> "Operator":
        """The adjoint `K*`, as an operator."""
        return Adjoint(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __rmatmul__(self, outer: object) -> "Operator":
        """For a deepinv physics on the left."""
        from torchpd.operators._custom import as_operator

        return as_operator("outer", outer) @ self if hasattr(outer, "A") else NotImplemented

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

    def A_adjoint(self, y: Any) -> Any:
        """`adjoint`, by the name that deepinv's `Trainer` calls. See also `as_physics`.

        Args:
            y: A tensor with the shape of `Kx`.
        """
        return self.adjoint(y)

    def update(self, **parameters: object) -> None:
        """deepinv's `Trainer` calls this before each batch.

        Args:
            **parameters: Those of a physics generator. An operator takes none.
        """
        if parameters:
            raise TypeError(
                f"{type(self).__name__} takes no parameters from deepinv, got {sorted(parameters)};"
                " use as_physics(operator, noise_model), or one of deepinv's own physics"
            )

    def fitted_to(self, x: Any) -> Self:
        """This operator with its tensors checked against `x` and moved to it.

        Args:
            x: The variable of a solve, which gives the shape, dtype and device.
        """
        return self

    def output_like(self, x: Any) -> Any:
        """A tensor with the shape and dtype of `Kx`, and any values.

        Args:
            x: An input.
        """
        return self(x)

    def as_matrix(self, x: Tensor) -> Tensor | None:
        """The matrix `(m, n)` or `(B, m, n)`, dense or sparse, or None if it is not known.

        Args:
            x: A batch of vectors `(B, n)`.
        """
        return None

    def as_diagonal(self, x: Tensor) -> Tensor | None:
        """The factors `d` if the operator is `x ↦ d·x`, and otherwise None.

        Args:
            x: An input. `d` has as many axes.
        """
        return None

    def column_squares(self, x: Any) -> list[Tensor] | None:
        """For each block of the input, a bound on the squared norm of the map from it; or None.

        Args:
            x: A tuple of tensors.
        """
        return None

    def has_resolvent(self) -> bool:
        """Whether `resolvent` is cheap and exact. Least squares then has a prox."""
        return False

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        """`(I + c·K*K)⁻¹ b`.

        Args:
            b: A tensor with the shape of an input.
            c: One non-negative value for each sample, shaped to broadcast against `b`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no resolvent")

    def with_resolvent(self) -> Self:
        """This operator, with what `resolvent` needs computed once."""
        return self

    def is_unitary(self) -> bool:
        """Whether `K*K` and `KK*` are the identity."""
        return False

    def has_one_sign(self) -> bool:
        """Whether all its entries do, as a scanner's. `Mask(w) @ K` then gets a tight bound."""
        return False

    def approximate_inverse(self, y: Any) -> Tensor | None:
        """An `x` with `Kx ≈ y`, linear in `y`; or None if none is much better than `K*y/‖K‖²`.

        Args:
            y: A tensor with the shape of `Kx`.
        """
        return None

    def normal_symbol(self, x: Tensor) -> Tensor:
        """The Fourier symbol `S ≥ 0` of a circulant upper bound on `K*K`, which shapes the metric.

        It must have `‖Kx‖² ≤ Σ S·|x̂|²` for every `x`, where `x̂` is the orthonormal `torch.fft.fftn`
        over `*space`. It has the rank of `x`, and broadcasts against it. This fallback applies the
        operator and its adjoint 33 times each, and is wrong with a probability below 1e-9.

        Args:
            x: An input `(B, C, *space)`, of which only the shape, dtype and device count.
        """
        return probed_symbol(self, x)

    @classmethod
    def _fallback(cls, hook: str, general: Any) -> Any:
        if hook != "norm_bound":
            return general
        inherited = cls.norm_bound

        def norm_bound(self: Self, x: Any) -> Tensor:
            """The parent's bound, unless power iteration shows that it does not hold here."""
            bound, reached = inherited(self, x), power_iteration(self, x)
            broken = reached > bound * 1.0001  # the margin allows for rounding
            if readable(broken) and not broken.any():
                return bound
            if readable(broken):
                _warn_of_estimate(self)
            return torch.where(broken, ESTIMATE_INFLATION * reached, bound)

        return norm_bound


def _warn_of_estimate(operator: Operator) -> None:
    warnings.warn(
        f"{type(operator).__name__} has no norm bound, so the steps rest on an estimate "
        f"(power iteration, inflated by {ESTIMATE_INFLATION - 1:.0%}); pass a true bound "
        "with LinearMap(..., norm=...) for the guarantee, or estimate it once with "
        "with_estimated_norm(operator, x)",
        NormEstimateWarning,
        stacklevel=3,
    )


def space_names(dimensions: int) -> str:
    """The axes of a sample with 1, 2 or 3 `dimensions`, as messages give them."""
    if check_count("dimensions", dimensions) > 3:
        raise ValueError(f"dimensions must be 1, 2 or 3, not counting time; got {dimensions}")
    return ", ".join("DHW"[-dimensions:])


class Identity(Operator):
    """`x ↦ x`, for any shape `(B, ...)`."""

    batch_fields = ()
    normal_symbol = flat_symbol

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.0, x)

    def has_resolvent(self) -> bool:
        return True

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return b / (1 + c)

    def as_diagonal(self, x: Tensor) -> Tensor:
        return constant(1.0, x).reshape((1,) * x.ndim)


class Multiple(Operator):
    """`factor · operator`, with a number or one factor for each sample."""

    batch_fields = ("factor",)

    def __init__(self, factor: Scalar, operator: Operator) -> None:
        self.factor = check_value("an operator's factor", factor)
        self.operator = operator

    def __call__(self, x: Any) -> Any:
        return self.operator(map_tensors(lambda block: self._factor(block) * block, x))

    def adjoint(self, y: Any) -> Any:
        x = self.operator.adjoint(y)
        return map_tensors(lambda block: self._factor(block).conj() * block, x)

    def normal_symbol(self, x: Tensor) -> Tensor:
        return squared(self._factor(x)) * self.operator.normal_symbol(x)

    def norm_bound(self, x: Any) -> Tensor:
        return self._factor(x).abs().flatten().squeeze(0) * self.operator.norm_bound(x)

    def as_matrix(self, x: Tensor) -> Tensor | None:
        matrix = self.operator.as_matrix(x)
        return None if matrix is None or matrix.is_sparse else self._factor(x)[:, None] * matrix

    def as_diagonal(self, x: Tensor) -> Tensor | None:
        diagonal = self.operator.as_diagonal(x)
        return None if diagonal is None else self._factor(x) * diagonal

    def approximate_inverse(self, y: Any) -> Tensor | None:
        x = self.operator.approximate_inverse(y)
        return None if x is None else ratio(x, self._factor(x))

    def has_one_sign(self) -> bool:
        return self.operator.has_one_sign()

    def _factor(self, x: Any) -> Tensor:
        return as_sample_weight("factor", self.factor, x if isinstance(x, Tensor) else x[0])

    def fitted_to(self, x: Any) -> Self:
        return self._replace(factor=self._factor(x).flatten(), operator=self.operator.fitted_to(x))


class Adjoint(Operator):
    batch_fields = ()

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

    def fitted_to(self, x: Any) -> Self:
        return self._replace(operator=self.operator.fitted_to(self(x)))


class Composition(Operator):
    batch_fields = ()

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner

    def __call__(self, x: Any) -> Any:
        return self.outer(self.inner(x))

    def adjoint(self, y: Any) -> Any:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal_symbol(self, x: Tensor) -> Tensor:
        image = self.inner.output_like(x)
        if (factors := _diagonal(_chain(self.outer), image)) is not None:
            return per_sample(largest(factors).square(), x) * self.inner.normal_symbol(x)
        return super().normal_symbol(x)

    def norm_bound(self, x: Any) -> Tensor:
        scanner, *rows = _chain(self)
        if scanner.has_one_sign() and _diagonal(rows, scanner.output_like(x)) is not None:
            return safe_sqrt(one_signed_square(self, torch.ones_like(x)))
        return self.outer.norm_bound(self.inner(x)) * self.inner.norm_bound(x)

    def approximate_inverse(self, y: Any) -> Tensor | None:
        scanner, *rows = _chain(self)
        has_inverse = type(scanner).approximate_inverse is not Operator.approximate_inverse
        if not has_inverse or (factors := _diagonal(rows, y)) is None:
            return None
        return scanner.approximate_inverse(
            interpolated(ratio(y, factors), trusted(squared(factors)))
        )

    def fitted_to(self, x: Any) -> Self:
        inner = self.inner.fitted_to(x)
        return self._replace(outer=self.outer.fitted_to(inner(x)), inner=inner)

    def has_resolvent(self) -> bool:
        return self.inner.is_unitary() and self.outer.has_resolvent()

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.inner.adjoint(self.outer.resolvent(self.inner(b), c))


def _chain(operator: Operator) -> list[Operator]:
    """The operators in a product, in the order in which they act."""
    if isinstance(operator, Composition):
        return _chain(operator.inner) + _chain(operator.outer)
    return [operator]


def _diagonal(chain: list[Operator], x: Any) -> Tensor | None:
    """`as_diagonal`, of the product of these operators."""
    factors = []
    for operator in chain:
        if not isinstance(x, Tensor) or (factor := operator.as_diagonal(x)) is None:
            return None
        factors.append(factor)
    return functools.reduce(torch.mul, factors)


class Sum(Operator):
    batch_fields = ()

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

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(first=self.first.fitted_to(x), second=self.second.fitted_to(x))


class RealInput(Operator):
    """A complex operator restricted to real inputs: its adjoint keeps the real part."""

    batch_fields = ()

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def __call__(self, x: Tensor) -> Any:
        return self.operator(x)

    def adjoint(self, y: Any) -> Tensor:
        return torch.real(self.operator.adjoint(y))

    def normal_symbol(self, x: Tensor) -> Tensor:
        return self.operator.normal_symbol(x)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound(x)
