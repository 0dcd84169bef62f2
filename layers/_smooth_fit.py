"""The smooth image that explains measurements."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._core.linalg import LinearFunction, conjugate_gradients
from torchpd._core.term import prepared
from torchpd.layers._measurements import Measurements
from torchpd.operators._differences import Gradient
from torchpd.operators._sharded import own_part

# All of these are tuned, and stored models learned with them.
ITERATIONS = 16  # of conjugate gradients, on the whole image
COARSE_ITERATIONS, COARSE_SMOOTHING = 4, 0.05  # on each coarser grid
FINEST_CELL = 4  # the side in pixels of a cell of the last coarse grid


def smooth_fit(given: Measurements, back: Tensor, smoothing: float, fills: bool = False) -> Tensor:
    """A few steps on `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`, from `back = A*y/‖A‖²`.

    A step carries a value one pixel into a hole. So with `fills`, coarser grids go first.
    """
    A, D = own_part(prepared(given.finite_operator))[0], Gradient()  # only A*A is needed
    scale = per_sample(given.norm**-2, back)

    def seen(x: Tensor) -> Tensor:
        return scale * A.adjoint(A(x))

    def normal(x: Tensor) -> Tensor:
        return seen(x) + smoothing * D.adjoint(D(x))

    start = back
    if fills:
        coarse = _coarse_fit(seen, back)
        start = back + coarse - seen(coarse)
    return start + conjugate_gradients(normal, back - normal(start), ITERATIONS)


def _coarse_fit(seen: LinearFunction, back: Tensor) -> Tensor:
    """The fit among images `(B, C, H, W)` of constant cells, which halve from the whole image."""
    (height, width), D = back.shape[-2:], Gradient()
    cell = max(FINEST_CELL, 2 ** (max(height, width) - 1).bit_length())

    def gathered(x: Tensor) -> Tensor:
        x = F.pad(x, (0, -width % cell, 0, -height % cell))
        return x.unflatten(3, (-1, cell)).unflatten(2, (-1, cell)).mean((3, 5))

    def normal(cells: Tensor) -> Tensor:
        x = _enlarged(cells, cell)[..., :height, :width]
        return gathered(seen(x)) + COARSE_SMOOTHING * D.adjoint(D(cells))

    cells = torch.zeros_like(back[..., :1, :1])
    while cell >= FINEST_CELL:
        cells = cells + conjugate_gradients(
            normal, gathered(back) - normal(cells), min(COARSE_ITERATIONS, cells.shape[1:].numel())
        )
        cell //= 2
        cells = _doubled(cells)[..., : -(-height // cell), : -(-width // cell)]
    return _doubled(cells)[..., :height, :width]


def _enlarged(cells: Tensor, cell: int) -> Tensor:
    return cells.repeat_interleave(cell, 2).repeat_interleave(cell, 3)


def _doubled(x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(_doubled(x.real), _doubled(x.imag))
    return F.interpolate(x, scale_factor=2.0, mode="bilinear")
