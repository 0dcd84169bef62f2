"""The function interface and its algebra."""

from typing import Any, Self

import torch
from torch import Tensor

from torchpd._batch import Scalar, constant, per_sample
from torchpd._checks import as_point, as_sample_weight, as_weight, check_sign, check_value
from torchpd._term import Term


class Function(Term):
    """A convex function of each sample: calling it maps `(B, ...)` to `(B,)`.

    A subclass defines `prox` or `prox_conjugate` (Moreau's identity gives the other) to serve
    as `g` or `h`, and `gradient` and `lipschitz` to serve as `f`. A step is a number, `(B,)`,
    or a tensor that broadcasts against the argument. `2 * f` and `f + g` are functions too.
    """

    # Fields that `_bind` fits to the variable: `(B,)` is per sample only for weights.
    _weights: tuple[str, ...] = ()
    _points: tuple[str, ...] = ()
    # Whether it is a sum over entries, so that its prox takes a step for each.
    _entrywise = False

    def __call__(self, x: Any) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} does not define its value")

    def prox(self, v: Any, step: Scalar) -> Any:
        """`argmin_x step·f(x) + ½‖x − v‖²`."""
        if not self._has_prox():
            raise NotImplementedError(f"{type(self).__name__} has no prox")
        step = per_sample(step, v)
        return v - step * self.prox_conjugate(v / step, 1 / step)

    def prox_conjugate(self, v: Any, step: Scalar) -> Any:
        """The prox of the convex conjugate `f*`."""
        step = per_sample(step, v)
        return v - step * self.prox(v / step, 1 / step)

    def gradient(self, x: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} is not smooth")

    def lipschitz(self, x: Any) -> Tensor:
        """An upper bound on the gradient's Lipschitz constant: shape `()`, `(1,)` or `(B,)`."""
        raise NotImplementedError(f"{type(self).__name__} gives no Lipschitz constant")

    def convexity(self, x: Any) -> Tensor:
        """A lower bound on the modulus of strong convexity."""
        return constant(0.0, x)

    def gradient_conjugate(self, y: Any) -> Any:
        """`∇f*`, which a strongly convex function needs to serve as `l`."""
        raise NotImplementedError(f"{type(self).__name__} gives no gradient of its conjugate")

    def __mul__(self, factor: Scalar) -> "Function":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        return SmoothSum(self, other) if isinstance(other, Function) else NotImplemented

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Function, method)

    def _has_prox(self) -> bool:
        return self._defines("prox") or self._defines("prox_conjugate")

    def _is_smooth(self) -> bool:
        return self._defines("gradient")

    def _has_smooth_conjugate(self) -> bool:
        return self._defines("gradient_conjugate")

    def _onto_domain(self, x: Any) -> Any:
        """The nearest point at which the function is finite; it certifies infeasibility."""
        return x

    def _bind(self, x: Any) -> Self:
        """This function with its tensors checked against `x` and moved to it."""
        fields = {name: as_weight(name, getattr(self, name), x) for name in self._weights}
        fields |= {name: as_point(name, getattr(self, name), x) for name in self._points}
        return self._replace(**fields)


class Zero(Function):
    """`f(x) = 0`."""

    _per_sample = ()
    _entrywise = True

    def __call__(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(x.shape[0])

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return torch.zeros_like(v)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return constant(0.0, x)


class Wrapper(Function):
    """A function built on another one, which can do what that one can."""

    def __init__(self, function: Function) -> None:
        self.function = check_function("function", function)
        self._entrywise = function._entrywise

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.function.lipschitz(x)

    def convexity(self, x: Tensor) -> Tensor:
        return self.function.convexity(x)

    def _has_prox(self) -> bool:
        return self.function._has_prox()

    def _is_smooth(self) -> bool:
        return self.function._is_smooth()

    def _has_smooth_conjugate(self) -> bool:
        return self.function._has_smooth_conjugate()

    def _bind(self, x: Tensor) -> Self:
        return super()._bind(x)._replace(function=self.function._bind(x))


class Scaled(Wrapper):
    """`factor · function(x)`, with a positive number or one for each sample."""

    _per_sample = _weights = ("factor",)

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

    def _factor(self, x: Tensor) -> Tensor:
        return as_sample_weight("factor", self.factor, x)

    def _onto_domain(self, x: Tensor) -> Tensor:
        return self.function._onto_domain(x)


class Shifted(Wrapper):
    """`function(x − shift)`."""

    _per_sample = _points = ("shift",)

    def __init__(self, function: Function, shift: Scalar) -> None:
        super().__init__(function)
        self.shift = check_value("shift", shift)

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x - self._shift(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._shift(v) + self.function.prox(v - self._shift(v), step)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.prox_conjugate(v - per_sample(step, v) * self._shift(v), step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self._shift(x))

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self._shift(y) + self.function.gradient_conjugate(y)

    def _shift(self, x: Tensor) -> Tensor:
        return as_point("shift", self.shift, x)

    def _onto_domain(self, x: Tensor) -> Tensor:
        return self._shift(x) + self.function._onto_domain(x - self._shift(x))


class SmoothSum(Function):
    """`first(x) + second(x)` for smooth functions; a sum has no prox in general."""

    _per_sample = ()

    def __init__(self, first: Function, second: Function) -> None:
        for term in (first, second):
            if not term._is_smooth():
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

    def _bind(self, x: Tensor) -> Self:
        return self._replace(first=self.first._bind(x), second=self.second._bind(x))


def check_function(name: str, function: Any) -> Function:
    if not isinstance(function, Function):
        raise TypeError(
            f"{name} must be a Function instance, got {function!r:.60}; wrap your own code in "
            "Smooth or Proximable"
        )
    return function
