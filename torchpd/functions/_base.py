"""The function interface and its algebra."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, finite_part, per_sample, real_dtype
from torchpd._core.checks import as_point, as_weight, check_sign
from torchpd._core.term import Term
from torchpd._core.tree import leaves, map_tensors
from torchpd.operators._base import Operator


class QuadraticForm(NamedTuple):
    """`⟨linear, x⟩ + ½⟨x, diagonal·x⟩ + ½⟨x, matrix·x⟩`, up to a constant.

    Args:
        linear: The linear coefficients, which broadcast against `x`.
        diagonal: The curvature of each entry, which broadcasts against `x`.
        matrix: `(n, n)` or `(B, n, n)`, dense or sparse, for `x` `(B, n)`. Only its symmetric part
            counts.
    """

    linear: Tensor
    diagonal: Tensor | None = None
    matrix: Tensor | None = None


class Sizes(NamedTuple):
    """The units of a function, as its data give them.

    Each broadcasts against the argument, and is None or zero where the data say nothing.

    Args:
        point: The typical size of the argument.
        slope: The typical size of a subgradient.
    """

    point: Tensor | None = None
    slope: Tensor | None = None


_DEFINITIONS = ("prox", "prox_conjugate", "project", "gradient")


class Function(Term):
    """A convex function of each sample: calling it maps `(B, ...)` to `(B,)`.

    To serve as `g` or `h`, a subclass defines `prox` or `prox_conjugate`; Moreau's identity gives
    the other. To serve as `f`, it defines `gradient` and `lipschitz`. `2 * f` is a function too,
    and so is `f + g` for smooth ones.

    The other methods are optional hooks, by which a function says what else it can do. A subclass
    that overrides a prox or the gradient does not inherit the hooks that describe its parent's.

    Example:
        >>> f, v = L1(1.0), torch.tensor([[3.0, 0.5]])
        >>> f(v), f.prox(v, 1.0)
        (tensor([3.5000]), tensor([[2., 0.]]))
    """

    is_entrywise: bool = False
    """Whether it is a sum over entries, so that its prox takes a step for each."""

    _is_zero = _is_linear = False
    # Fields that `fitted_to` fits to the variable: `(B,)` is per sample only for weights.
    _weights: tuple[str, ...] = ()
    _points: tuple[str, ...] = ()
    _shortcuts: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "prox": ("prox_conjugate",),
        "prox_conjugate": ("prox",),
        "project_domain": ("prox", "prox_conjugate"),
        "lipschitz_through": ("gradient", "lipschitz"),
        **dict.fromkeys(("as_box", "as_equality", "as_quadratic", "_with_entries"), _DEFINITIONS),
        "_as_cones": _DEFINITIONS,
        **dict.fromkeys(("is_entrywise", "batch_fields", "_is_zero", "_is_linear"), _DEFINITIONS),
    }

    def __call__(self, x: Any) -> Tensor:
        """The value `(B,)`. A subclass may define `forward` instead, as other modules do.

        Args:
            x: The argument `(B, ...)`.
        """
        if type(self).forward is Function.forward:
            raise NotImplementedError(f"{type(self).__name__} does not define its value")
        return super().__call__(x)

    def prox(self, v: Any, step: Scalar) -> Any:
        """The proximal map, `argmin_x step·f(x) + ½‖x − v‖²`, with the shape of `v`.

        Args:
            v: The point `(B, ...)`.
            step: A positive number, `(B,)`, or a tensor that broadcasts against `v`.
        """
        if not self.has_prox():
            raise NotImplementedError(f"{type(self).__name__} has no prox")
        step = per_sample(step, v)
        return v - step * self.prox_conjugate(v / step, 1 / step)

    def prox_conjugate(self, v: Any, step: Scalar) -> Any:
        """The prox of the convex conjugate `f*`.

        Args:
            v: The point `(B, ...)`.
            step: As in `prox`.
        """
        step = per_sample(step, v)
        return v - step * self.prox(v / step, 1 / step)

    def gradient(self, x: Any) -> Any:
        """`∇f(x)`, shaped like `x`.

        Args:
            x: The point `(B, ...)`.
        """
        raise NotImplementedError(f"{type(self).__name__} is not smooth")

    def lipschitz(self, x: Any) -> Tensor:
        """An upper bound on the gradient's Lipschitz constant: shape `()`, `(1,)` or `(B,)`.

        Args:
            x: A point. The bound holds at all points of its shape.
        """
        raise NotImplementedError(f"{type(self).__name__} gives no Lipschitz constant")

    def convexity(self, x: Any) -> Tensor:
        """A lower bound on the modulus of strong convexity.

        Args:
            x: A point. The bound holds at all points of its shape.
        """
        return constant(0.0, x)

    def gradient_conjugate(self, y: Any) -> Any:
        """`∇f*`, which a strongly convex function needs to serve as `l`.

        Args:
            y: The dual point `(B, ...)`.
        """
        raise NotImplementedError(f"{type(self).__name__} gives no gradient of its conjugate")

    def has_prox(self) -> bool:
        """Whether it can serve as `g` or `h`."""
        return self._defines("prox") or self._defines("prox_conjugate")

    def is_smooth(self) -> bool:
        """Whether it can serve as `f`."""
        return self._defines("gradient")

    def has_smooth_conjugate(self) -> bool:
        """Whether it can serve as `l`."""
        return self._defines("gradient_conjugate")

    def fitted_to(self, x: Any) -> Self:
        """This function with its tensors checked against `x` and moved to it.

        A solve calls this first, and the hooks below on the result.

        Args:
            x: The variable of a solve, which gives the shape, dtype and device.
        """
        fields = {name: as_weight(name, getattr(self, name), x) for name in self._weights}
        fields |= {name: as_point(name, getattr(self, name), x) for name in self._points}
        return self._replace(**fields)

    def with_prox(self) -> Self:
        """This function, with what its prox needs computed once."""
        return self

    def project_domain(self, x: Any) -> Any:
        """The nearest point of the domain's closure: the prox in the limit of a small step.

        Args:
            x: The point `(B, ...)` to project.
        """
        if not self.has_prox() or self.is_smooth():
            return x
        like = leaves(x)[0]
        step = constant(torch.finfo(real_dtype(like)).tiny ** 0.5, like)
        try:
            return self.prox(x, step.expand(like.shape[0]))
        except torch.linalg.LinAlgError:  # a conjugate's prox may fail at so long a step
            return x

    def as_box(self) -> Pair | None:
        """The bounds, with the argument's rank, if this is the indicator of a box."""
        return None

    def as_equality(self) -> Tensor | None:
        """`b`, with the argument's rank, if this is the constraint `x = b`."""
        return None

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        """The coefficients if this is a quadratic function, and otherwise None.

        Args:
            x: A real point, which gives the shape.
        """
        return None

    def typical_sizes(self, x: Any) -> Sizes:
        """The units of this function's data, in which steps start and residuals are measured.

        Args:
            x: A point, which gives the shape.
        """
        origin = map_tensors(torch.zeros_like, x)
        if self.is_smooth():
            return Sizes(slope=map_tensors(finite_part, self.gradient(origin)))
        if self.batch_fields is None and type(self).project_domain is Function.project_domain:
            return Sizes()  # a user's prox may be a network, which must see only the iterates
        # `project_domain` takes a tiny prox step, so a move smaller than this counts as none.
        least = torch.finfo(real_dtype(leaves(x)[0])).tiny ** 0.3
        nearest = map_tensors(finite_part, self.project_domain(origin))
        return Sizes(point=map_tensors(lambda t: t * (t.abs() > least), nearest))

    def lipschitz_through(self, S: Operator, x: Tensor) -> Tensor:
        """`lipschitz` for `x ↦ f(Sx)`.

        Args:
            S: A square operator.
            x: A point, which gives the shape.
        """
        return self.lipschitz(x) * S.norm_bound(x).square()

    def __mul__(self, factor: Scalar) -> "Function":
        from torchpd.functions._combinations import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        from torchpd.functions._combinations import SmoothSum

        return SmoothSum(self, other) if isinstance(other, Function) else NotImplemented

    def _with_entries(self, x: Tensor) -> Self:
        """With its small operators on the vectors `x` as matrices, for `as_quadratic`."""
        return self

    def _as_cones(self) -> tuple[Any, Scalar] | None:
        """A `ProductCone` and its apex, if this is the indicator of that set."""
        return None

    def _ties(self, x: Tensor) -> Tensor | None:
        """For vectors, labels `(n,)` that are equal where entries need one step; or None."""
        return None if self.is_entrywise else x.new_zeros(x.shape[1], dtype=torch.long)

    def _tied_step(self, step: Tensor) -> Tensor:
        """A step for each entry that respects `_ties`, in the form that `prox` takes."""
        return step if self.is_entrywise or step.ndim != 2 else step[:, :1]

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Function, method)


class Weighted(Function):
    """A function with a non-negative `weight`."""

    _weights: tuple[str, ...] = ("weight",)

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = check_sign("weight", weight)


class Zero(Function):
    """`f(x) = 0`. `x` is `(B, ...)`."""

    batch_fields = ()
    is_entrywise = _is_zero = True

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

    def as_quadratic(self, x: Tensor) -> QuadraticForm:
        return QuadraticForm(torch.zeros_like(x[:1]))

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes()


def check_function(name: str, function: object) -> Function:
    if not isinstance(function, Function):
        raise TypeError(
            f"{name} must be a Function instance, got {function!r:.60}; wrap your own code in "
            "Smooth or Proximable"
        )
    return function
