"""Functions that are built from others."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, per_sample, real_dtype
from torchpd._core.checks import as_point, as_sample_weight, check_sign, check_value
from torchpd._core.devices import widest
from torchpd.functions import _base
from torchpd.functions._base import Function, QuadraticForm, Sizes, check_function
from torchpd.functions._sets import Box
from torchpd.operators._base import Operator
from torchpd.operators._entries import wrapped


class Wrapper(Function):
    """A function built on another one, which can do what that one can."""

    def __init__(self, function: Function) -> None:
        self.function = check_function("function", function)

    @property
    def is_entrywise(self) -> bool:  # type: ignore[override]
        return self.function.is_entrywise

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.function.lipschitz(x)

    def convexity(self, x: Tensor) -> Tensor:
        return self.function.convexity(x)

    def has_prox(self) -> bool:
        return self.function.has_prox()

    def is_smooth(self) -> bool:
        return self.function.is_smooth()

    def has_smooth_conjugate(self) -> bool:
        return self.function.has_smooth_conjugate()

    def fitted_to(self, x: Tensor) -> Self:
        return super().fitted_to(x)._replace(function=self.function.fitted_to(x))

    def _with_entries(self, x: Tensor) -> Self:
        return self._replace(function=self.function._with_entries(x))

    def _ties(self, x: Tensor) -> Tensor | None:
        return self.function._ties(x)

    def _tied_step(self, step: Tensor) -> Tensor:
        return self.function._tied_step(step)


class Scaled(Wrapper):
    """`factor · function(x)`, for `x` `(B, ...)`. `factor * function` gives the same.

    Args:
        function: The function to scale.
        factor: A positive number, or `(B,)`.
    """

    batch_fields = _weights = ("factor",)

    def __init__(self, function: Function, factor: Scalar) -> None:
        super().__init__(function)
        self.factor = check_sign("factor", factor, positive=True)

    def __call__(self, x: Tensor) -> Tensor:
        return self._factor(x).flatten() * self.function(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(v, per_sample(step, v) * self._factor(v))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        factor = self._factor(v)
        return factor * self.function.prox_conjugate(v / factor, per_sample(step, v) / factor)

    def gradient(self, x: Tensor) -> Tensor:
        return self._factor(x) * self.function.gradient(x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self._factor(x).flatten() * self.function.lipschitz(x)

    def convexity(self, x: Tensor) -> Tensor:
        return self._factor(x).flatten() * self.function.convexity(x)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self.function.gradient_conjugate(y / self._factor(y))

    def as_box(self) -> Pair | None:
        return self.function.as_box()

    def as_equality(self) -> Tensor | None:
        return self.function.as_equality()

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        form, factor = self.function.as_quadratic(x), widest(self._factor(x))
        if form is None or (form.matrix is not None and form.matrix.is_sparse):
            return None
        diagonal = None if form.diagonal is None else factor * form.diagonal
        matrix = None if form.matrix is None else factor[:, None] * form.matrix
        return QuadraticForm(factor * form.linear, diagonal, matrix)

    def typical_sizes(self, x: Tensor) -> Sizes:
        point, slope = self.function.typical_sizes(x)
        return Sizes(point, None if slope is None else self._factor(x) * slope)

    def _factor(self, x: Tensor) -> Tensor:
        return as_sample_weight("factor", self.factor, x)

    def project_domain(self, x: Tensor) -> Tensor:
        return self.function.project_domain(x)


class Shifted(Wrapper):
    """`function(x − shift)`, for `x` `(B, ...)`.

    Args:
        function: The function to move.
        shift: Its new origin, which broadcasts against `x`.
    """

    batch_fields = _points = ("shift",)

    def __init__(self, function: Function, shift: Scalar) -> None:
        super().__init__(function)
        self.shift = check_value("shift", shift)

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x - self._shift(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._around_shift(lambda u: self.function.prox(u, step), v)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.prox_conjugate(v - per_sample(step, v) * self._shift(v), step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self._shift(x))

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self._shift(y) + self.function.gradient_conjugate(y)

    def as_box(self) -> Pair | None:
        box = self.function.as_box()
        return None if box is None else (box[0] + self.shift, box[1] + self.shift)

    def as_equality(self) -> Tensor | None:
        target = self.function.as_equality()
        return None if target is None else target + self.shift

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        if (form := self.function.as_quadratic(x)) is None:
            return None
        linear, shift = form.linear, widest(self._shift(x)).expand_as(x)
        if form.diagonal is not None:
            linear = linear - form.diagonal * shift
        if form.matrix is not None:
            linear = linear - wrapped(form.matrix).symmetric()(shift)
        return form._replace(linear=linear)

    def typical_sizes(self, x: Tensor) -> Sizes:
        point, slope = self.function.typical_sizes(x)
        if slope is None and self.is_smooth():
            slope = self.gradient(torch.zeros_like(x))
        return Sizes(self._shift(x).abs() + (0 if point is None else point.abs()), slope)

    def _as_cones(self) -> tuple[Any, Scalar] | None:
        found = self.function._as_cones()
        return None if found is None else (found[0], found[1] + self.shift)

    def _shift(self, x: Tensor) -> Tensor:
        return as_point("shift", self.shift, x)

    def project_domain(self, x: Tensor) -> Tensor:
        return self._around_shift(self.function.project_domain, x)

    def _around_shift(self, move: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """`shift + move(x − shift)`. An entry that does not move keeps the digits that a huge shift
        would round away."""
        shift = self._shift(x)
        moved = move(relative := x - shift)
        result = shift + moved
        return result + torch.where(moved == relative, x - result, 0).detach()


class SmoothSum(Function):
    """`first(x) + second(x)` for smooth functions; a sum has no prox in general."""

    batch_fields = ()

    def __init__(self, first: Function, second: Function) -> None:
        for term in (first, second):
            if not term.is_smooth():
                raise TypeError(
                    f"only smooth functions can be added, got {type(term).__name__}; "
                    "give it to the problem as g or h"
                )
        self.first, self.second = first, second

    def __call__(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.first.gradient(x) + self.second.gradient(x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.first.lipschitz(x) + self.second.lipschitz(x)

    def convexity(self, x: Tensor) -> Tensor:
        return self.first.convexity(x) + self.second.convexity(x)

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        first, second = self.first.as_quadratic(x), self.second.as_quadratic(x)
        return None if first is None or second is None else sum_of_forms(first, second)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(first=self.first.fitted_to(x), second=self.second.fitted_to(x))

    def _with_entries(self, x: Tensor) -> Self:
        return self._replace(first=self.first._with_entries(x), second=self.second._with_entries(x))


class Restricted(Function):
    """`function(x)` on the box `lower ≤ x ≤ upper`, and infinite outside, for `x` `(B, ...)`.

    Its prox is the prox of `function`, clipped to the box.

    Args:
        function: A sum over entries that has a prox, such as `L1`.
        lower: As in `Box`.
        upper: As in `Box`.
    """

    batch_fields = ()
    is_entrywise = True

    def __init__(
        self, function: Function, lower: Scalar | None = None, upper: Scalar | None = None
    ) -> None:
        self.function, self.box = check_function("function", function), Box(lower, upper)
        if not (function.is_entrywise and function.has_prox()):
            raise TypeError(
                f"only a sum over entries with a prox can be restricted, got "
                f"{type(function).__name__}; give the Box to the problem as a term of its own"
            )

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x) + self.box(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.box.project(self.function.prox(v, step))

    def convexity(self, x: Tensor) -> Tensor:
        return self.function.convexity(x)

    def project_domain(self, x: Tensor) -> Tensor:
        return self.box.project(self.function.project_domain(x))

    def typical_sizes(self, x: Tensor) -> Sizes:
        point, slope = self.function.typical_sizes(x)
        return Sizes(self.box.typical_sizes(x).point if point is None else point, slope)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(function=self.function.fitted_to(x), box=self.box.fitted_to(x))


class Substituted(Function):
    """`function(Sx)`, for an invertible `S`. Its prox needs a diagonal `S` that is constant on
    whatever entries `function` ties together. `function` runs in the precision of `like`."""

    batch_fields = ()

    def __init__(self, function: Function, S: Operator, inverse: Operator, like: Tensor) -> None:
        self.function, self.S, self.inverse, self.dtype = function, S, inverse, like.dtype
        self.step_dtype = real_dtype(like)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        step = self._step(per_sample(step, v) * self._diagonal(v).square())
        return self.inverse(self.function.prox(self._inner(v), step).to(v.dtype))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        step = self._step(per_sample(step, v) / self._diagonal(v).square())
        inner = self.function.prox_conjugate(self.inverse(v).to(self.dtype), step)
        return self.S(inner.to(v.dtype))

    def gradient(self, x: Tensor) -> Tensor:
        return self.S.adjoint(self.function.gradient(self.S(x)))

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self.inverse(self.function.gradient_conjugate(self.inverse.adjoint(y)))

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.function.lipschitz_through(self.S, x)

    def convexity(self, x: Tensor) -> Tensor:
        return constant(self.function.convexity(x), x) / self.inverse.norm_bound(x).square()

    def project_domain(self, x: Tensor) -> Tensor:
        inner = self._inner(x)
        return x + self.inverse((self.function.project_domain(inner) - inner).to(x.dtype))

    def typical_sizes(self, x: Tensor) -> Sizes:
        point, slope = self.function.typical_sizes(x.to(self.dtype))
        return Sizes(
            None if point is None else self.inverse(constant(point, x).expand_as(x)),
            None if slope is None else self.S.adjoint(constant(slope, x).expand_as(x)),
        )

    def _inner(self, x: Tensor) -> Tensor:
        return self.S(x).to(self.dtype)

    def _step(self, step: Tensor) -> Tensor:
        return self.function._tied_step(step.to(self.step_dtype))

    def _diagonal(self, like: Tensor) -> Tensor:
        diagonal = self.S.as_diagonal(like)
        assert diagonal is not None
        return diagonal


def sum_of_forms(first: QuadraticForm, second: QuadraticForm) -> QuadraticForm | None:
    """Their sum, unless that would add a sparse matrix to another."""
    matrices = [form.matrix for form in (first, second) if form.matrix is not None]
    if len(matrices) == 2 and any(matrix.is_sparse for matrix in matrices):
        return None
    pairs = zip(first[1:], second[1:], strict=True)
    rest = (b if a is None else a if b is None else a + b for a, b in pairs)
    return QuadraticForm(first.linear + second.linear, *rest)


# Pickles of the first release look for these in `_base`.
vars(_base).update(Scaled=Scaled, Shifted=Shifted, SmoothSum=SmoothSum)
