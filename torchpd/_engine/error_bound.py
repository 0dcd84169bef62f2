"""A proven distance to the minimiser of a strongly convex problem, from its duality gap.

Let `f + g` be `μ`-strongly convex, and take any `x` and `y`. Let `r` be in `∇f(x) + ∂g(x) + K*y`,
and let `gap = h(Kx) + h*(y) − ⟨Kx, y⟩`. Subgradients are monotone, so `d = ‖x − x*‖` has

    μd² ≤ ‖r‖d + gap.

The terms are evaluated in double precision, and each gets an allowance for its rounding.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import (
    Variable,
    constant,
    dot,
    flat,
    norm,
    or_else,
    per_sample,
    real_dtype,
)
from torchpd._core.devices import has_float64
from torchpd._core.tracing import without_autocast
from torchpd._core.tree import Node, leaves, map_tensors
from torchpd._engine.autodiff.edits import Watch, may_capture
from torchpd._engine.divergence import has_unknown_prox
from torchpd._engine.packing import Layout, PackedOperator, packed
from torchpd._engine.programs.distance import Rounding, least_curvature, program_distance, root
from torchpd._problem import Terms
from torchpd.functions._base import Function, Zero
from torchpd.functions._sets import Indicator
from torchpd.operators._base import Identity, NormEstimateWarning

# Assumed, in units of a dtype's `eps`: the relative error of a prox, a gradient or an operator in
# double precision (where a sum adds one for each of its terms) and in single precision, and the
# change that a layer makes to the data when it rescales them.
DOUBLE_ERROR, SINGLE_ERROR, DATA_ERROR = 256, 32, 4
# Tuned: a prox step of these relative lengths supplies the subgradients, and the best one counts.
STEPS = 1e-3, 1.0


class ErrorBound:
    """Called, it gives the bound `(B,)` at `(x, y)`. Until then it only refers to its tensors.

    `dtype` is the real dtype of the iterations.
    """

    def __init__(self, terms: Terms, x: Variable, y: Variable, dtype: torch.dtype) -> None:
        self.inputs, self.dtype = (terms, x, y), dtype
        if torch.is_inference_mode_enabled():  # an edit to a tensor made there leaves no trace
            self.inputs = map_tensors(lambda t: t.clone() if t.is_inference() else t, self.inputs)
        self.watch = Watch(self.inputs)

    def __call__(self, wanted: Tensor) -> Tensor | None:
        """None if no bound is known. Samples that are not `wanted` may go without one."""
        terms, x, y = self.inputs
        try:
            self.watch.check()
        except RuntimeError:
            message = "error_bound is inf, since the problem or its answer was edited in place"
            warnings.warn(f"{message}; read it before the edit", RuntimeWarning, stacklevel=4)
            return None
        if has_unknown_prox(terms) or not leaves(x)[0].numel():
            return None
        with torch.no_grad(), without_autocast(x), warnings.catch_warnings():
            warnings.simplefilter("ignore", NormEstimateWarning)  # the solve has said it
            try:
                return _distance(terms, x, y, self.dtype, wanted)
            except NotImplementedError:  # a user's function has no value or no constant
                return None


def _distance(terms: Terms, x: Any, y: Any, dtype: torch.dtype, wanted: Tensor) -> Tensor | None:
    data = DATA_ERROR * torch.finfo(dtype).eps
    f, g, h, K, l = terms.f, terms.g, terms.h, terms.K, terms.l
    if not terms.has_g and type(K) is Identity and l is None:
        g, h = h, Zero()  # as `g`, a constraint is met exactly and a curvature counts
    x, y = map_tensors(_widened, (x, y))
    primal, dual = Layout(x), Layout(y)
    x, y = primal.pack(x), dual.pack(y)
    length = math.prod(x.shape[1:]) + math.prod(y.shape[1:])

    def stays_single(term: Node | None) -> bool:
        return term is not None and dtype != torch.float64 and may_capture(term)

    def error_of(term: Node | None) -> float:
        if real_dtype(x) != torch.float64 or stays_single(term):
            return SINGLE_ERROR * torch.finfo(torch.float32).eps
        return (DOUBLE_ERROR + length) * torch.finfo(torch.float64).eps

    def widened(term: Any) -> Any:
        return _InSingle(term) if stays_single(term) else map_tensors(_widened, term)

    rounding = Rounding(max(map(error_of, (g, h, K, l))), error_of(f), data)
    is_constrained = y.numel() > 0 and any(isinstance(part, Indicator) for part in h._parts())
    if is_constrained and stays_single(K):
        return None
    value, K = widened(h), widened(K)
    terms = Terms(
        f and packed(widened(f), primal),
        packed(widened(g), primal),
        packed(value, dual),
        PackedOperator(K, primal, dual) if primal.shapes or (dual.shapes and y.numel()) else K,
        l and packed(widened(l), dual),
    )
    smooth = [part for part in (terms.f, terms.g) if part is not None]
    convexity = sum(least_curvature(part, x, rounding) for part in smooth) + x.real.new_zeros(
        len(x)
    )
    if not (wanted := wanted & (convexity > 0)).any():
        return None
    if is_constrained:
        bound = program_distance(terms, x, y, convexity, rounding, wanted)
    else:
        point = _Point(terms, lambda z: value(dual.unpack(z)), x, y, convexity, rounding)
        bound = torch.stack([point.distance(s).nan_to_num(math.inf, math.inf) for s in STEPS]).amin(
            0
        )
    return None if bound is None else (bound + data * norm(x)).where(wanted, math.inf)


class _Point:
    """`(x, y)` in a problem whose `h`, with the given `value`, is no constraint."""

    def __init__(
        self,
        terms: Terms,
        value: Callable[[Tensor], Tensor],
        x: Tensor,
        y: Tensor,
        convexity: Tensor,
        rounding: Rounding,
    ) -> None:
        self.terms, self.value, self.x, self.y = terms, value, x, y
        self.convexity, self.rounding = or_else(convexity, 1.0), rounding
        self.smooth = [f for f in (terms.f, terms.g) if f is not None and f.is_smooth()]
        self.lipschitz = sum((f.lipschitz(x) for f in self.smooth), torch.zeros_like(convexity))
        self.has_h = y.numel() > 0 and not terms.h._is_zero
        self.gain = terms.K.norm_bound(x) if self.has_h else constant(0.0, x)

    def distance(self, step: float) -> Tensor:
        """The bound, from a dual and a primal prox step of this relative length."""
        p, x, (error, f_error, data) = self.terms, self.x, self.rounding
        sigma = step * self.convexity / or_else(self.gain.square(), 1.0)
        tau = step / (self.lipschitz + self.convexity)
        y, pull, size = torch.zeros_like(self.y), torch.zeros_like(x), norm(x)
        if self.has_h:
            raised = self.y + per_sample(sigma, y) * p.ascent(self.y, p.K(x))
            y = p.h.prox_conjugate(raised, sigma)
            z, pull = (raised - y) / per_sample(sigma, y), p.K.adjoint(y)  # y is in ∂h(z)

        # `moved` is how far x is from the exact point at which `r` and `gap` are taken.
        moved = r = gap = torch.zeros_like(size)
        if not p.g.is_smooth():
            v = x - per_sample(tau, x) * p.descent(x, pull)
            x = p.g.prox(v, tau)
            pull = pull + (v - x) / per_sample(tau, x)
            data_size = 0 if p.g.as_box() else _length(p.g.typical_sizes(x).point, x)
            size = size + norm(v) + data_size
            moved, r = norm(x - self.x) + error * size, error * size / tau
        slopes = [f.gradient(x) for f in self.smooth]
        forces = self.lipschitz * size + sum(norm(f.gradient(0 * x)) for f in self.smooth)
        r = r + norm(sum(slopes, pull)) + (error + f_error + data) * (forces + norm(pull))

        if self.has_h:
            image, reach = p.K(x), norm(raised)
            r = r + (error + data) * self.gain * reach
            values = self.value(smoothed := p.ascent(y, image)), self.value(z)
            gap = values[0] - values[1] - dot(y, smoothed - z)
            slope = reach + _length(p.h.typical_sizes(y).slope, y)
            extent = self.gain * size + norm(smoothed) + reach / sigma
            gap = gap.relu() + error * (values[0].abs() + values[1].abs() + slope * extent)
        return moved + root(self.convexity, r, gap)


class _InSingle(Function):
    """A user's function or operator, whose own tensors may allow no other precision."""

    def __init__(self, term: Any) -> None:
        self.term = term

    def __call__(self, x: Any) -> Any:
        return self._applied(self.term, x)

    def adjoint(self, y: Any) -> Any:
        return self._applied(self.term.adjoint, y)

    def norm_bound(self, x: Any) -> Any:
        return self._applied(self.term.norm_bound, x)

    def gradient(self, x: Any) -> Any:
        return self._applied(self.term.gradient, x)

    def lipschitz(self, x: Any) -> Any:
        return self._applied(self.term.lipschitz, x)

    def convexity(self, x: Any) -> Any:
        return self._applied(self.term.convexity, x)

    def _applied(self, method: Callable[[Any], Any], x: Any) -> Any:
        def narrowed(block: Tensor) -> Tensor:
            return block.to(torch.complex64 if block.is_complex() else torch.float32)

        return map_tensors(_widened, method(map_tensors(narrowed, x)))


def _widened(value: Tensor) -> Tensor:
    if not (value.is_floating_point() or value.is_complex()):
        return value
    widest = torch.float64 if has_float64(value.device) else torch.float32
    return value.detach().to(torch.promote_types(value.dtype, widest))


def _length(sizes: Tensor | None, like: Tensor) -> Tensor | float:
    """At least the norm of `sizes`, broadcast against `like`."""
    if sizes is None:
        return 0.0
    return flat(sizes.abs()).amax(1) * math.sqrt(flat(like).shape[1])
