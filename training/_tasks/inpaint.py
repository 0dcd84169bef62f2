"""Inpainting: the operator is a mask."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Size, Tensor

from torchpd.operators import Mask
from torchpd.training._tasks.base import Measured, Task


@dataclass(frozen=True)
class Inpaint(Task):
    """A simulated mask keeps the fraction `keep` of the pixels."""

    name = "inpaint"
    options = ("mask", "keep")
    is_masked = fills_gaps = True

    keep: float = 0.35

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Mask:
        return Mask((torch.rand(size, generator=generator) < self.keep).to(device))

    def operator_of(self, y: Tensor) -> Mask:
        return Mask((y != 0).any(1, keepdim=True))

    def operator_in_file(self, y: Tensor, given: Measured) -> Mask:
        assert given.mask is not None
        return Mask(given.mask[None].to(y.device))

    def is_local(self, given: Measured, overlap: int) -> bool:
        """Unless a hole is wider than the overlap."""
        assert given.mask is not None
        return bool(F.max_pool2d(given.mask.float(), overlap, ceil_mode=True).all())
