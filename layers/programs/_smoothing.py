"""A linear program's solution is a step function of its cost. Some curvature gives it a slope."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._core.batch import finite_part, or_else
from torchpd._result import Result
from torchpd.layers.programs import _arguments as arguments
from torchpd.layers.programs._arguments import Bounds, Matrix, Start

if TYPE_CHECKING:
    from torchpd.layers.programs._qp import QPLayer

Solve = Callable[[Matrix, Tensor, Matrix, Bounds, Start], Result]


def checked_smoothing(smoothing: float) -> float:
    if isinstance(smoothing, bool) or not isinstance(smoothing, Real):
        raise TypeError(f"smoothing must be a number, got {smoothing!r}")
    if not 0 <= float(smoothing) < math.inf:
        raise ValueError(f"smoothing must be finite and not negative, got {smoothing}")
    return float(smoothing)


def smoothed(
    layer: "QPLayer", solve: Solve, P: Matrix, q: Tensor, A: Matrix, bounds: Bounds, start: Start
) -> Result:
    """`solve`, with the `layer`'s smoothing. Dividing `q` by its size leaves `P` shared."""
    if layer.smoothing and P is not None:
        raise ValueError("smoothing is for linear programs: pass P=None, or leave smoothing out")
    if not (layer.smoothing and layer.training):
        return solve(P, q, A, bounds, start)
    arguments.check_matrices(None, q, A)
    # In two steps, since the squares of the costs as they came may overflow.
    peak = or_else((finite := finite_part(q)).detach().abs().amax(1, keepdim=True), 1)
    size = peak * or_else((finite / peak).square().mean(1, keepdim=True), 1).sqrt()
    P, (x0, dual0) = arguments.square(q.new_full((), layer.smoothing), q), start
    if isinstance(dual0, Tensor) and dual0.ndim == 2 and len(size) in (1, len(dual0)):
        dual0 = dual0 / size
    result = solve(P, q / size, A, bounds, (x0, dual0))
    return result._restated(dual=result.dual * size)


def warn_if_gradient_is_zero(layer: "QPLayer", P: Matrix, q: Tensor) -> None:
    if P is None and q.requires_grad and torch.is_grad_enabled() and not layer.smoothing:
        warnings.warn(
            "QPLayer: the solution of a linear program has zero gradient in its cost q; train with "
            "QPLayer(smoothing=1.0), or pass q.detach() if q needs no gradient from it",
            stacklevel=2,
        )
