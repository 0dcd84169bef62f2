"""The unrolled solver for a learned filter bank."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._batch import Scalar, constant
from torchpd._instance import Instance
from torchpd._problem import Problem
from torchpd.functions._norms import L1
from torchpd.functions._quadratic import SquaredL2
from torchpd.kernels._filters import FusedFilterBank
from torchpd.kernels._projections import FusedL1
from torchpd.layers._measurements import Measurements
from torchpd.layers._unrolled import Unrolling
from torchpd.operators._filter_bank import FilterBank


class FilterSolver(Unrolling):
    """For `fidelity/2·‖Ax − y‖² + Σ weight·|filters ∗ x|`: PDHG if `A` has a prox, or PAPC."""

    def __init__(
        self, iterations: int, channels: int, size: int, backward: str, backend: str
    ) -> None:
        super().__init__("auto", iterations, True, backward, backend, balance=1.0)
        self.filters = nn.Parameter(_cosine_filters(channels, size))
        self._fuses = backend in ("auto", "fused")

    def bank(self, like: Tensor) -> FilterBank:
        """The filters without their means, and scaled so that they start as a tight frame."""
        filters = constant(self.filters, like)
        kind = FusedFilterBank if self._fuses else FilterBank
        return kind((filters - filters.mean((2, 3), keepdim=True)) / filters.shape[-1])

    def inside(self, like: Tensor) -> Tensor:
        """1 where a filter lies wholly in the image, and 0 where it would read the padding."""
        reach, (height, width) = self.filters.shape[-1] // 2, like.shape[2:]
        ones = constant(1.0, like).expand(max(0, height - 2 * reach), max(0, width - 2 * reach))
        return F.pad(ones, (reach,) * 4)[:height, :width]

    def instance(
        self, given: Measurements, fidelity: Scalar, weight: Tensor, x0: Tensor
    ) -> Instance:
        fit = SquaredL2(given.y, fidelity, given.operator)
        term = "g" if given.operator is not None and fit._has_prox() else "f"
        return Instance(
            Problem(**{term: fit}, h=(FusedL1 if self._fuses else L1)(weight), K=self.bank(x0)), x0
        )


def _cosines(size: int) -> Tensor:
    """The orthonormal DCT basis, one vector a row."""
    index = torch.arange(size, dtype=torch.get_default_dtype())
    return F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)


def _cosine_filters(channels: int, size: int) -> Tensor:
    """Every product of a colour, a vertical and a horizontal cosine, except the flat ones."""
    spatial = torch.einsum("ai,bj->abij", _cosines(size), _cosines(size)).flatten(0, 1)[1:]
    return torch.einsum("kc,fij->kfcij", _cosines(channels), spatial).flatten(0, 1).contiguous()
