"""The unrolled solver for a learned filter bank."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import constant, per_sample
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._problem import Problem
from torchpd.functions._norms import L1
from torchpd.functions._quadratic import SquaredL2
from torchpd.layers._measurements import Measurements
from torchpd.layers._regulariser import OPERATOR_BOOST, Regulariser
from torchpd.operators._filter_bank import FilterBank

FILTER_UNIT = 0.3  # tuned: the threshold that suits the first filters, in noise levels


class FilterSolver(Regulariser):
    """For `½‖Ax − y‖² + Σ weight·|filters ∗ x|`, over `‖A‖²`: PDHG if `A` has a prox, or PAPC."""

    def __init__(
        self, iterations: int, channels: int, size: int, backward: str, backend: str
    ) -> None:
        super().__init__("auto", iterations, True, backward, backend, 1.0, "identity")
        self.filters = nn.Parameter(_cosine_filters(channels, size))

    def bank(self, like: Tensor) -> FilterBank:
        """The filters without their means, and scaled so that they start as a tight frame."""
        filters = constant(self.filters, like)
        return FilterBank((filters - filters.mean((2, 3), keepdim=True)) / filters.shape[-1])

    def _responses(self, images: Tensor) -> tuple[Tensor, Tensor]:
        size, (height, width) = self.filters.shape[-1], images.shape[2:]
        # 1 where a filter lies wholly in the image, and 0 where it would read the padding.
        inside = constant(1.0, images).expand(max(0, height - size + 1), max(0, width - size + 1))
        inside = F.pad(inside, (size // 2,) * 4)[:height, :width]
        bank = self._backend(images).operator(self.bank(images))
        return bank(images) * (size * inside), inside * FILTER_UNIT

    def _planned(self, given: Measurements, weight: Tensor) -> tuple[Instance, MethodPlan]:
        fit, boost, term = SquaredL2(given.y, given.norm**-2, given.operator), 0.0, "f"
        if given.operator is not None:
            weight = weight * per_sample(given.norm**-2, weight)
            boost, term = OPERATOR_BOOST, "g" if fit.has_prox() else "f"
        problem = Problem(**{term: fit}, h=L1(weight), K=self.bank(given.start))
        instance = Instance(problem, given.start)
        return instance, self._plan(instance, 1.0, boost)


def _cosines(size: int) -> Tensor:
    """The orthonormal DCT basis, one vector a row."""
    index = torch.arange(size, dtype=torch.get_default_dtype())
    return F.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)


def _cosine_filters(channels: int, size: int) -> Tensor:
    """Every product of a colour, a vertical and a horizontal cosine, except the flat ones."""
    spatial = torch.einsum("ai,bj->abij", _cosines(size), _cosines(size)).flatten(0, 1)[1:]
    return torch.einsum("kc,fij->kfcij", _cosines(channels), spatial).flatten(0, 1).contiguous()
