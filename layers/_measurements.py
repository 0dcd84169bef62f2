"""Measurements and their forward operator, checked against each other."""

from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import (
    constant,
    dot,
    finite_part,
    largest,
    or_else,
    per_sample,
    ratio,
    working_precision,
)
from torchpd._core.checks import check_tensor
from torchpd._core.term import prepared, scrubbed
from torchpd.functions._base import Function
from torchpd.functions._quadratic import SquaredL2
from torchpd.operators._base import Operator
from torchpd.operators._block import joined
from torchpd.operators._bounded import Bounded
from torchpd.operators._custom import LinearMap, as_operator, bind_operator
from torchpd.operators._gaps import interpolated
from torchpd.operators._sampling import Mask
from torchpd.operators._sharded import whole_scan

IMAGES = "(B, C, H, W), or (B, C, *space) with one to four axes"
RANKS = range(3, 7)
LEAST_COVERAGE = 1e-3  # tuned: of ‖A‖²; a pixel that is seen less starts near the constant


class Measurements:
    """`y`, the `operator` (None for denoising) with `norm ≥ ‖operator‖`, and a `start`.

    `start` is `x0`, or else `A*y/‖A‖²`; or if it `may_filter`, the operator's approximate inverse,
    and then it `is_filtered`. `y` may hold NaNs, which a solve confines to their sample; a
    back-projection takes zeros for them. Several tensors become one vector. Entries that are not
    `known` have no say in the start.
    """

    dual_start: Any = None  # as a layer's result states it
    readings: Any = None  # what `TVLayer` made `y` of, if its data term needs more than `y`

    def __init__(
        self,
        y: Any,
        operator: Any,
        x0: Tensor | None,
        may_filter: bool = True,
        known: Tensor | None = None,
    ) -> None:
        y, operator = joined(*whole_scan(y, operator))
        if operator is None:
            check_tensor("y", y, IMAGES, RANKS)
        else:
            check_tensor("y", y, "(B, ...), like the operator's output")
        if x0 is not None:
            check_tensor("x0", x0, IMAGES, RANKS)
        if 0 in y.shape[1:]:
            raise ValueError(f"y has no entries in a sample: its shape is {tuple(y.shape)}")
        self.dtype, self.y, self.known = y.dtype, working_precision(y), known
        self.operator: Operator | None = None
        self._back_projection: Tensor | None = None
        self.norm = constant(1.0, self.y).reshape(1)
        self.has_own_start, self.is_filtered = x0 is not None, False
        self.start = output = self.y if x0 is None else constant(x0, self.y)
        if operator is not None:
            output = self._fit(as_operator("operator", operator), x0 is None, may_filter)
        elif x0 is None:
            self.start = self._filled(self.y)
        if output.shape != y.shape:
            source = "x0" if operator is None else f"operator(x) for x of {tuple(self.start.shape)}"
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but {source} has {tuple(output.shape)}"
            )

    @property
    def peak(self) -> Tensor:
        """The largest entry `(B,)` of the start, and 1 if it has none: the unit of the image."""
        return or_else(largest(finite_part(self.start)), 1)

    def levelled_start(self) -> Tensor:
        """`start`, except that a plain back-projection is freed of its dark borders and holes.

        It is the constant that fits best, plus the back-projected rest over the coverage `A*A1`,
        at the length that fits best.
        """
        is_plain = self.operator is not None and not (self.has_own_start or self.is_filtered)
        if not is_plain or self.y.is_complex() or self.start.is_complex() or not self.y.numel():
            return self.start
        A, y = self.finite_operator, finite_part(self.y)
        if self.known is not None:
            A, y = Mask(self.known) @ A, y * self.known

        def length(image: Tensor, target: Tensor) -> Tensor:
            return ratio(dot(image, target), dot(image, image))

        seen = A(torch.ones_like(self.start))
        level, coverage = length(seen, y), A.adjoint(seen).abs()
        rest = y - per_sample(level, y) * seen
        floor = LEAST_COVERAGE * per_sample(self.norm**2, coverage)
        detail = A.adjoint(rest) / (coverage + floor)
        return per_sample(level, detail) + per_sample(length(A(detail), rest), detail) * detail

    def finished(self, x: Tensor) -> Tensor:
        """`x` in the precision that `y` came in."""
        return x if x.is_complex() or self.dtype.is_complex else x.to(self.dtype)

    def informed(self, fit: Function) -> Function:
        """A fitted data term with the `A*y` that its prox would otherwise compute again."""
        if self._back_projection is None or type(fit) is not SquaredL2 or fit.operator is None:
            return fit
        ready = fit.operator.with_resolvent()
        return fit._replace(operator=ready, _pulled_back=self._back_projection)

    def _filled(self, y: Tensor) -> Tensor:
        return y if self.known is None else interpolated(y, self.known)

    def _fit(self, operator: Operator, back_project: bool, may_filter: bool) -> Tensor:
        if isinstance(operator, LinearMap) and operator.shape is None:
            # A bare function is taken to keep the shape, unless x0 says otherwise.
            operator = operator.fitted_to(self.start)
        if back_project:
            y = finite_part(self.y if self.known is None else self.y * self.known)
            self.start = operator.adjoint(y)
            check_tensor("operator.adjoint(y)", self.start, IMAGES, RANKS)
        operator, output = bind_operator(prepared(operator.fitted_to(self.start)), self.start)
        clean = scrubbed(operator, self.norm.isnan())[0]
        is_finite = clean is operator
        norm = constant(clean.norm_bound(finite_part(self.start)), self.y).reshape(-1)
        if any(part.batch_fields is None for part in operator._parts()):
            # It holds a black box, and an estimate is too dear to make twice.
            operator = Bounded(operator, norm, tuple(self.start.shape[1:]))
        self.operator, self.finite_operator = operator, clean
        self.norm = norm.where(norm > 0, 1)
        if back_project:
            self._back_projection = self.start if is_finite and self.known is None else None
            if may_filter and (inverse := clean.approximate_inverse(self._filled(y))) is not None:
                self.start, self.is_filtered = inverse, True
            else:
                back = self.start if is_finite else clean.adjoint(y)
                self.start = back / per_sample(self.norm**2, back)
        return output
