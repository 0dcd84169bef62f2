"""The problem as the user states it, and as a method sees it."""

from typing import Any

from torch import Tensor

from torchpd._core.batch import constant
from torchpd._core.devices import fails
from torchpd._core.term import Term
from torchpd._core.tree import Node
from torchpd.functions._base import Function, Sizes, check_function
from torchpd.functions._separable import SeparableSum
from torchpd.operators._base import Operator
from torchpd.operators._custom import as_operator

Functions = Function | tuple[Function | None, ...] | None


class Problem(Term):
    """A batch of convex problems, `minimise f(x) + g(x) + (h □ l)(Kx)`.

    `□` is infimal convolution; without `l`, the last term is `h(Kx)`. Any term may be left out. `x`
    and `Kx` are `(B, ...)`, or tuples of such tensors. A tuple of functions is their separable sum.

    Args:
        f: A smooth function, which methods use through its gradient.
        g: A function with a prox.
        h: A function of `Kx` with a prox. The constraint `Kx = b` is `h=Equals(b)`.
        K: An `Operator`, a linear function or a deepinv physics; by default the identity. A tuple
            of them is `Σ Kᵢxᵢ` for a tuple `x`, and `(K₁x, K₂x, ...)` for a tensor.
        l: A strongly convex function, which smooths `h`.

    Example:
        >>> y = torch.rand(1, 1, 8, 8)
        >>> denoising = Problem(g=SquaredL2(y), h=L21(0.1), K=Gradient())
        >>> solve(denoising, y).x.shape
        torch.Size([1, 1, 8, 8])
    """

    batch_fields = ()

    def __init__(
        self,
        f: Functions = None,
        g: Functions = None,
        h: Functions = None,
        K: object = None,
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
        if self.f is not None and not self.f.is_smooth():
            raise TypeError(
                f"f must be smooth, but {type(self.f).__name__} is not; use it as g or h"
            )
        if self.l is not None and not self.l.has_smooth_conjugate():
            raise TypeError(f"l must be strongly convex with a known ∇l*, got {self.l!r}")


class Terms(Node):
    """A problem fitted to one batch, on plain tensors.

    `g`, `h` and `K` are always there; `f` and `l` may be None.
    """

    batch_fields: tuple[str, ...] = ()
    # The typical sizes of the data and the unit of 1/τ, where the terms do not give them.
    _sizes: tuple[Sizes, ...] | None = None
    _rate: Tensor | None = None

    def __init__(
        self, f: Function | None, g: Function, h: Function, K: Operator, l: Function | None
    ) -> None:
        self.f, self.g, self.h, self.K, self.l = f, g, h, K, l

    @property
    def has_g(self) -> bool:
        """Whether `g` is other than zero."""
        return not self.g._is_zero

    def descent(self, x: Tensor, pull: Tensor) -> Tensor:
        """`∇f(x) + pull`, where `pull` is usually `K*y`.

        Args:
            x: The primal point.
            pull: A tensor with the shape of `x`.
        """
        return pull if self.f is None else pull + self.f.gradient(x)

    def ascent(self, y: Tensor, push: Tensor) -> Tensor:
        """`push − ∇l*(y)`, where `push` is usually `Kx`.

        Args:
            y: The dual point.
            push: A tensor with the shape of `y`.
        """
        return push if self.l is None else push - self.l.gradient_conjugate(y)


class BoundProblem(Terms):
    """What a method's step receives: the terms `f`, `g`, `h`, `K` and `l`, with their constants.

    `f` and `l` may be None. The constants have shape `(1,)` or `(B,)`: `L ≥ ‖K‖²`, `Lf` and `Ll`
    bound the Lipschitz constants of `∇f` and `∇l*`, and `g` is `convexity`-strongly convex.

    Args:
        x: A primal point, which gives the shape for which the constants hold.
        y: A dual point, likewise.
        f: The smooth term, or None.
        g: The term with a prox; `Zero()` if the problem has none.
        h: The term that acts on `Kx`.
        K: The operator.
        l: The strongly convex term, or None.
    """

    batch_fields = ("L", "Lf", "Ll", "convexity", "_sizes", "_rate")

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
        super().__init__(f, g._rebuilt(_with_prox), h._rebuilt(_with_prox), K, l)
        self.L, self.Lf, self.Ll, self.convexity = (
            constant(value, x).reshape(-1)
            for value in (
                K.norm_bound(x) ** 2,
                0.0 if f is None else f.lipschitz(x),
                0.0 if l is None else 1 / l.convexity(y),
                g.convexity(x),
            )
        )
        if l is not None and fails(self.Ll.isinf(), "l must be strongly convex"):
            raise ValueError(f"l must be strongly convex, but {l!r} has modulus 0")


def bound(terms: Terms, x: Tensor, y: Tensor) -> BoundProblem:
    return BoundProblem(x, y, terms.f, terms.g, terms.h, terms.K, terms.l)


def _with_prox(part: Node) -> Node:
    return part.with_prox() if isinstance(part, Function) else part


class Nothing(Operator):
    """Stands for `K` when there is no `h`: the dual has no entries."""

    batch_fields = ()

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __call__(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0], 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(y.shape[0], *self.shape)

    def norm_bound(self, x: Any) -> Tensor:
        return constant(0.0, x)

    def as_matrix(self, x: Tensor) -> Tensor:
        return x.new_zeros(0, x.shape[1])


def _as_function(name: str, function: Functions) -> Function | None:
    if isinstance(function, tuple | list):
        return SeparableSum(*function)
    return None if function is None else check_function(name, function)
