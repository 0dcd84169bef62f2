"""The terms of TV denoising and of its linearisation. Backends know them by their class."""

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, per_sample
from torchpd.functions._base import Function, Sizes
from torchpd.functions._quadratic import SquaredL2


class SquaredDistance(SquaredL2):
    """`½‖x − target‖²`. Its class tells that the weight is 1, so no device need be read."""

    def __init__(self, target: Tensor) -> None:
        super().__init__(target)


class TangentProjection(Function):
    """The linearised dual prox of TV, `v ↦ (v − n⟨n, v⟩)/(1 + σc)` in each group along `axes`.

    `n` is the `normal` of the dual's ball, or zero inside it, and `c` the `compliance`.
    """

    batch_fields = ("normal", "compliance")

    def __init__(self, normal: Tensor, compliance: Tensor, axes: tuple[int, ...]) -> None:
        self.normal, self.compliance, self.axes = normal, compliance, axes

    def as_maps(self) -> Tensor:
        """For images: `(B, C, 3, H, W)`, with one `n` and one `c` for both directions."""
        if self.axes:
            return torch.cat([self.normal, self.compliance], 2)
        both = self.normal.abs().prod(2, keepdim=True)
        return torch.cat([self.normal * (1 - both), torch.finfo(both.dtype).max ** 0.5 * both], 2)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        along = (self.normal.conj() * v).real
        along = along.sum(self.axes, keepdim=True) if self.axes else along
        return (v - self.normal * along) / (1 + per_sample(step, v) * self.compliance)

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes()
