"""The forward models that the command trains for, and the simulation of their measurements."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd.operators import MRI, Convolution, Downsample, Mask, Operator, Radon
from torchpd.operators._custom import as_operator
from torchpd.training._data.examples import resized

CENTRE = 0.08  # the part of k-space's columns that is always sampled


@dataclass(frozen=True)
class Task:
    """`keep` is the part of the pixels (inpaint) or columns (mri) that is measured.

    CT images are `size` pixels square, and seen from `angles` directions. A user's `own` operator
    replaces the task's.
    """

    name: str
    kernel: Tensor | None
    padding: str
    keep: float
    factor: int
    angles: int
    size: int
    own: Any = None

    def blur(self) -> Tensor:
        return gaussian_kernel(1.6) if self.kernel is None else self.kernel

    def convolution(self, padding: str, device: Any) -> Convolution:
        return Convolution(self.blur().to(device), padding, dimensions=self.blur().ndim)

    def fitted(self, image: Tensor) -> Tensor:
        """`image` `(C, H, W)`, cut to a size that the forward model takes."""
        height, width = image.shape[1:]
        if self.name == "ct":
            return resized(
                centre_crop(image, min(height, width, 2 * self.size)), (self.size, self.size)
            )
        step = self.factor if self.name == "superres" else 1
        return image[:, : height - height % step, : width - width % step]

    def operator(
        self, size: tuple[int, ...], generator: torch.Generator, device: Any
    ) -> Operator | None:
        """The forward model for images of `size`; masks are random."""
        if self.own is not None:
            return as_operator("operator", self.own)
        if self.name == "deblur":
            return self.convolution(self.padding, device)
        if self.name == "inpaint":
            return Mask((torch.rand(size, generator=generator) < self.keep).to(device))
        if self.name == "mri":
            return MRI(_columns(size[1], self.keep, generator).to(device))
        if self.name == "ct":
            return Radon(self.size, self.angles)
        return Downsample(self.factor) if self.name == "superres" else None

    def operator_of(self, y: Tensor) -> Operator | None:
        """The forward model of measurements that were not simulated. Zeros are missing."""
        if self.name == "inpaint":
            return Mask((y != 0).any(1, keepdim=True))
        return self.operator(tuple(y.shape[2:]), torch.Generator(), y.device)

    def measure(
        self, images: Tensor, noise: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Operator | None, Tensor]:
        """Noisy measurements, their operator, and the truth, which for MRI gains a smooth phase."""
        if self.name == "mri":
            coarse = torch.randn(len(images), 1, 3, 3, generator=generator).to(images.device)
            phase = F.interpolate(coarse, images.shape[2:], mode="bicubic", align_corners=True)
            images = torch.polar(images, phase.expand_as(images) / 2)
        operator = self.operator(tuple(images.shape[2:]), generator, images.device)
        y = images if operator is None else operator(images)
        errors = torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device)
        if isinstance(operator, Mask):
            errors = operator(errors)
        elif isinstance(operator, MRI):
            errors = errors * (y != 0)
        return y + per_sample(noise, y) * errors, operator, images


def centre_crop(image: Tensor, side: int) -> Tensor:
    top, left = (max(0, n - side) // 2 for n in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def gaussian_kernel(deviation: float) -> Tensor:
    reach = math.ceil(3.5 * deviation)
    line = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / deviation) ** 2)
    return torch.outer(line, line) / line.sum() ** 2


def _columns(width: int, keep: float, generator: torch.Generator) -> Tensor:
    """The central columns, and others with odds that fall with their frequency."""
    frequency = (torch.arange(width) - width // 2).abs() / width
    odds = torch.where(frequency <= CENTRE / 2, 1e6, 1 / (0.05 + frequency))
    chosen = torch.multinomial(odds, max(1, round(keep * width)), generator=generator)
    return torch.zeros(width).index_fill(0, chosen, 1)
