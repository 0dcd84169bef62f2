"""The problem as the user states it, and as a method sees it."""

from typing import Any

from torch import Tensor

from torchpd._batch import constant
from torchpd._term import Term
from torchpd.functions._base import Function, Zero, check_function
from torchpd.functions._separable import SeparableSum
from torchpd.operators._base import Operator
from torchpd.operators._custom import as_operator

Functions = Function | tuple[Function | None, ...] | None


class Problem(Term):
    """`minimise f(x) + g(x) + (h □ l)(Kx)`, for each sample of a batch.

    `f` is smooth, `g` and `h` have a prox, and `l` is strongly convex; any may be left out, and
    `K` defaults to the identity. `Kx = b` is `h=Equals(b)`. A tuple of functions is their
    separable sum. A tuple of operators is `Σ Kᵢxᵢ` for a tuple `x`, and `(K₁x, K₂x, ...)` for a
    tensor.
    """

    _per_sample = ()

    def __init__(
        self,
        f: Functions = None,
        g: Functions = None,
        h: Functions = None,
        K: Any = None,
        l: Functions = None,
    ) -> None:
        self.f, self.g = _as_function("f", f), _as_function("g", g)
        self.h, self.l = _as_function("h", h), _as_function("l", l)
        self.K: Operator | tuple[Operator, ...] | None = None
        if isinstance(K, tuple | list):
            self.K = tuple(as_operator("each K", block) for block in K)
        elif K is not None:
            self.K = as_operator("K", K)
        if h is None and (K is not None or l is not None):
            raise ValueError("K and l act through h, but h is missing; Kx = b is h=Equals(b)")
        if f is None and g is None and h is None:
            raise ValueError("a Problem needs at least one of f, g and h")
        if self.f is not None and not self.f._is_smooth():
            raise TypeError(
                f"f must be smooth, but {type(self.f).__name__} is not; use it as g or h"
            )
        if self.l is not None and not self.l._has_smooth_conjugate():
            raise TypeError(f"l must be strongly convex with a known ∇l*, got {self.l!r}")


class BoundProblem(Term):
    """A problem fitted to one batch, on plain tensors: what a method's step receives.

    `g`, `h` and `K` are always there; `f` and `l` may be None. The constants have shape `(1,)` or
    `(B,)`: `L ≥ ‖K‖²`, `Lf` and `Ll` bound the Lipschitz constants of `∇f` and `∇l*`, and `g` is
    at least `convexity`-strongly convex.
    """

    _per_sample = ("L", "Lf", "Ll", "convexity")

    def __init__(
        self,
        x: Any,
        y: Any,
        f: Function | None,
        g: Function,
        h: Function,
        K: Operator,
        l: Function | None,
    ) -> None:
        self.f, self.g, self.h, self.K, self.l = f, g, h, K, l
        self.L, self.Lf, self.Ll, self.convexity = (
            constant(value, x).reshape(-1)
            for value in (
                K.norm_bound(x) ** 2,
                0.0 if f is None else f.lipschitz(x),
                0.0 if l is None else 1 / l.convexity(y),
                g.convexity(x),
            )
        )

    @property
    def has_g(self) -> bool:
        return not isinstance(self.g, Zero)

    def descent(self, x: Tensor, pull: Tensor) -> Tensor:
        """`∇f(x) + pull`, where `pull` is usually `K*y`."""
        return pull if self.f is None else pull + self.f.gradient(x)

    def ascent(self, y: Tensor, push: Tensor) -> Tensor:
        """`push − ∇l*(y)`, where `push` is usually `Kx`."""
        return push if self.l is None else push - self.l.gradient_conjugate(y)


class Nothing(Operator):
    """Stands for `K` when there is no `h`: the dual has no entries."""

    _per_sample = ()

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __call__(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0], 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(y.shape[0], *self.shape)

    def norm_bound(self, x: Any) -> Tensor:
        return constant(0.0, x)


def _as_function(name: str, function: Functions) -> Function | None:
    if isinstance(function, tuple | list):
        return SeparableSum(*function)
    return None if function is None else check_function(name, function)
