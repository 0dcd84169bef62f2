"""Deblurring: the operator is a convolution."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Size, Tensor

from torchpd.operators import Convolution
from torchpd.training._io.errors import Refusal
from torchpd.training._io.raster import Raster
from torchpd.training._tasks.base import Measured, Task

DEFAULT_BLUR = 1.6  # a Gaussian's deviation in pixels, as is customary in papers on deblurring
# Tuned: the seam of a periodic image has at most this times the energy of the steps beside it.
SEAM = 3.0


@dataclass(frozen=True)
class Deblur(Task):
    name = "deblur"
    options = ("kernel", "padding")
    defaults = Task.defaults | {"smoothing": 0.003}
    may_turn = False

    kernel: Tensor | None = None
    padding: str = "circular"

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Convolution:
        return self._convolution(self.padding, device)

    @property
    def needs_true_zero(self) -> bool:
        return self.padding == "zeros"

    def check_depth(self, raster: Raster, is_volume: bool) -> None:
        if self._kernel.ndim == 3 and not is_volume:
            raise Refusal(f"the kernel has shape {tuple(self._kernel.shape)}, which needs `volume`")

    def is_local(self, given: Measured, overlap: int) -> bool:
        return self.padding in ("zeros", "reflect")

    @property
    def reach(self) -> int:
        return max(self._kernel.shape)

    def blur_of_larger_scene(self, y: Tensor, device: torch.device) -> Convolution | None:
        return None if _is_periodic(y) else self._convolution("valid", device)

    @property
    def _kernel(self) -> Tensor:
        return gaussian_kernel(DEFAULT_BLUR) if self.kernel is None else self.kernel

    def _convolution(self, padding: str, device: torch.device) -> Convolution:
        return Convolution(self._kernel.to(device), padding, dimensions=self._kernel.ndim)


def gaussian_kernel(deviation: float) -> Tensor:
    reach = math.ceil(3.5 * deviation)
    line = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / deviation) ** 2)
    return torch.outer(line, line) / line.sum() ** 2


def _is_periodic(y: Tensor) -> bool:
    """Whether opposite borders meet as smoothly as neighbours do, as after a circular blur."""
    for axis in (-2, -1):
        if y.shape[axis] < 4:
            return False
        steps = y.index_select(axis, torch.arange(-2, 2) % y.shape[axis]).diff(dim=axis)
        before, seam, after = steps.square().movedim(axis, 0).flatten(1).mean(1)
        if seam > SEAM * (before + after) / 2:
            return False
    return True
