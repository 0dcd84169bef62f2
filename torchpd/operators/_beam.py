"""The geometry of a CT scan, as tables of rays and views.

A pixel at `p = (across, down)` from the rotation axis has the coordinates `t = ⟨p, (cos, −sin)⟩`
along the detector and `s = ⟨p, (sin, cos)⟩` along the beam. The source is at `s = −1/bend`, so
the ray through the pixel crosses `s = 0` at `t/(1 + bend·s)`. A parallel beam has no bend.
"""

import math
from numbers import Number
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import as_tensor
from torchpd._core.checks import check_count, check_real, check_tensor, check_value


def as_angles(
    angles: int | Tensor, source_distance: float | None, detector_distance: float
) -> Tensor:
    """Radians `(A,)` or `(B, A)`. A count of views is spread over half a turn, or a fan's whole."""
    if source_distance is None and detector_distance:
        raise ValueError("detector_distance is for a fan beam, so give source_distance too")
    if isinstance(angles, Number):
        count = check_count("angles", angles)
        arc = math.pi if source_distance is None else 2 * math.pi
        return torch.arange(count, dtype=torch.float64, device="cpu") * arc / count
    radians = as_tensor(check_value("angles", angles))
    check_tensor("angles", radians, "(A,) or (B, A)", (1, 2))
    check_real("angles", radians)
    if radians.shape[-1] == 0:
        raise ValueError(f"angles must hold at least one view, got shape {tuple(radians.shape)}")
    return radians


class Beam(NamedTuple):
    """`angles` `(G, A, 1)` and `centre` `(G, 1, 1)`, where `G` is 1 or the batch.

    `pitch` is the spacing of the detectors as the rays see it at the rotation axis. The image's
    middle is `offset` pixels down and across from that axis.
    """

    size: tuple[int, int]
    angles: Tensor
    centre: Tensor
    detectors: int
    pitch: float
    bend: float
    offset: tuple[float, float] = (0.0, 0.0)

    def crossings(self) -> Tensor:
        """Where each detector's ray crosses `s = 0`: `(G, 1, D)`."""
        index = torch.arange(self.detectors, dtype=self.centre.dtype, device=self.centre.device)
        return (index - self.centre) * self.pitch

    def rays(self) -> tuple[Tensor, Tensor]:
        """The table `(G, 3, A, D)` of `ray_sums`, and each ray's step `(G, 1, A, D)`."""
        t, cos, sin = self.crossings(), self.angles.cos(), self.angles.sin()
        # The ray is the line `⟨normal, p⟩ = t`.
        across, down = cos - self.bend * t * sin, -sin - self.bend * t * cos
        is_flat = down.abs() > across.abs()
        major, minor = torch.where(is_flat, down, across), torch.where(is_flat, across, down)
        row, column = ((n - 1) / 2 - o for n, o in zip(self.size, self.offset, strict=True))
        slope = -minor / major
        start = t / major + torch.where(is_flat, row - slope * column, column - slope * row)
        table = torch.stack([start, slope, is_flat.to(slope.dtype)], 1)
        return table, (1 + slope * slope).sqrt()[:, None]

    def depths(self) -> Tensor:
        """`1 + bend·s` at the image's middle: `(G, A, 1)`."""
        down, across = self.offset
        return 1 + self.bend * (across * self.angles.sin() + down * self.angles.cos())

    def views(self) -> Tensor:
        """`(a, b, c, d, centre)` as `(G, A, 5)`. Measured from the image's middle, a pixel has its
        shadow on the detector `centre + (a·across + b·down)/(1 + c·across + d·down)`."""
        depths = self.depths()
        cos, sin = self.angles.cos() / depths, self.angles.sin() / depths
        a, b, c, d = cos / self.pitch, -sin / self.pitch, self.bend * sin, self.bend * cos
        shift = a * self.offset[1] + b * self.offset[0]
        return torch.cat([a - c * shift, b - d * shift, c, d, self.centre + shift], 2)
