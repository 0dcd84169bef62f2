"""The real planes that a staged model regularises."""

import math

import torch
from torch import Tensor

from torchpd._core.batch import constant, safe_sqrt, smallest_square, squared
from torchpd._core.devices import average_pool
from torchpd.operators._base import Operator

PHASE_WINDOW, PHASE_PASSES = 7, 2  # tuned: the side and number of the means that smooth the phase
HALF, THIRD, SIXTH = math.sqrt(1 / 2), math.sqrt(1 / 3), math.sqrt(1 / 6)


class Basis(Operator):
    """An orthogonal map from real planes to images like `image` `(B, C, H, W)`.

    With `is_colour`, planes are brightness and two differences of colours. A complex image has
    `2C`: the parts along its smooth phase, and those across it, which hold little but noise.
    """

    batch_fields = ("phase",)

    def __init__(self, image: Tensor, is_colour: bool) -> None:
        self.is_colour, self.phase = is_colour, _phase(image) if image.is_complex() else None

    def __call__(self, x: Tensor) -> Tensor:
        if self.phase is not None:
            x = torch.complex(*x.chunk(2, 1))
        if self.is_colour:
            light, warm, green = THIRD * x[:, 0], HALF * x[:, 1], SIXTH * x[:, 2]
            x = torch.stack([light + warm - green, light + 2 * green, light - warm - green], 1)
        return x if self.phase is None else x * self.phase

    def adjoint(self, y: Tensor) -> Tensor:
        y = y.real if self.phase is None else y * self.phase.conj()
        if self.is_colour:
            r, g, b = y.unbind(1)
            y = torch.stack([THIRD * (r + g + b), HALF * (r - b), SIXTH * (2 * g - r - b)], 1)
        return y if self.phase is None else torch.cat([y.real, y.imag], 1)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.0, x)


def _phase(image: Tensor) -> Tensor:
    parts = torch.cat([image.real, image.imag], 1)
    for _ in range(PHASE_PASSES):
        parts = average_pool(parts, PHASE_WINDOW, 1, PHASE_WINDOW // 2)
    smooth = torch.complex(*parts.chunk(2, 1))
    energy = squared(smooth)
    return torch.where(energy > smallest_square(energy.dtype), smooth / safe_sqrt(energy), 1)
