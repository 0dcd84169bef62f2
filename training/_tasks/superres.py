"""Super-resolution: a measured pixel is the mean of a block."""

from dataclasses import dataclass

import torch
from torch import Generator, Size

from torchpd.operators import Downsample
from torchpd.training._tasks.base import Measured, Task


@dataclass(frozen=True)
class SuperResolve(Task):
    name = "superres"
    options = ("factor",)
    takes_volumes = False

    factor: int = 2

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Downsample:
        return Downsample(self.factor)

    @property
    def magnification(self) -> int:
        return self.factor

    def is_local(self, given: Measured, overlap: int) -> bool:
        return True
