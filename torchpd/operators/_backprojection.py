"""Filtered back-projection."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import constant, ratio
from torchpd.operators._beam import Beam
from torchpd.operators._line_sums import SAMPLES_PER_PASS, SMEAR, pixels
from torchpd.operators._ray_sums import ray_sums

TURN = 2 * math.pi
TAPER = 0.1  # tuned: a ray's weight fades out over this share of the arc, and of the detector
# Derived, in pixels²: at an even size, the outermost pixels lie half a pixel beside the axes.
OFF_AXIS = 0.5
# Each is a function of the frequency, in cycles a detector.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(TURN * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(TURN * f),
}


def backprojection_tables(beam: Beam, like: Tensor) -> list[Tensor]:
    """The views of the filtered lines, which pixels `(G, 1, H, W)` are seen, and each ray's weight.

    What some view misses on both sides is not measured, and stays zero.
    """
    t = beam.crossings()
    secant = (1 + (beam.bend * t) ** 2).sqrt()
    weights = _shares(beam) / (secant * beam.pitch * beam.depths() ** 2)
    views = beam._replace(centre=beam.centre + beam.detectors).views()
    reach = constant((t / secant).square().amax(2, keepdim=True) + OFF_AXIS, like)
    across, down = pixels(*beam.size, like)
    squares = ((across + beam.offset[1]) ** 2 + (down + beam.offset[0]) ** 2).reshape(beam.size)
    return [constant(views, like), squares <= reach[:, None], constant(weights[:, None], like)]


def filtered_backprojection(
    y: Tensor, tables: list[Tensor], size: Sequence[int], window: str
) -> Tensor:
    """`(B, P, A, ...)` to `(B, P, *size)`, by the formula for a flat detector (Kak, Slaney)."""
    views, seen, *weights = tables
    no_rays = views.new_zeros(len(views), 3, views.shape[1], 1)
    # The filter pads the views fourfold, so it takes no more than fill a volume.
    count = max(SAMPLES_PER_PASS, math.prod(size)) // (4 * math.prod(y.shape[3:])) + 1
    total = y.new_zeros(())
    for part in (slice(first, first + count) for first in range(0, views.shape[1], count)):
        lines = functools.reduce(torch.mul, [factor[:, :, part] for factor in (y, *weights)])
        lines = _ramp_filtered(lines, window)
        total = total + ray_sums(lines, no_rays[:, :, part], views[:, part], size, SMEAR)
    return total * seen


def _shares(beam: Beam) -> Tensor:
    """Each ray's weight `(G, A, D)`: the angle that its view stands for, shared with the ray
    that runs the other way along its line. For a short scan these are weights like Parker's."""
    ordered, order = beam.angles.remainder(TURN).sort(1)
    gaps = ordered.diff(dim=1, append=ordered[:, :1] + TURN)
    widest_gap, last = gaps.max(1, keepdim=True)
    is_last = torch.arange(gaps.shape[1], device=gaps.device)[:, None] == last
    others = gaps.masked_fill(is_last, 0).amax(1, keepdim=True)
    # A gap far wider than the rest is the part of the turn that the scan leaves out.
    is_open = widest_gap > 2 * others
    usual = torch.where(others > 0, (TURN - widest_gap) / max(1, gaps.shape[1] - 1), math.pi)
    gaps = torch.where(is_last & is_open, usual, gaps)
    cells = torch.zeros_like(gaps).scatter(1, order, (gaps + gaps.roll(1, 1)) / 2)
    first, arc = ordered.gather(1, last) + widest_gap - usual / 2, gaps.sum(1, keepdim=True)

    def say(angles: Tensor, t: Tensor) -> Tensor:
        along = torch.where(is_open, _faded((angles - first).remainder(TURN) / arc), 1)
        return along * _faded((t / beam.pitch + beam.centre + 0.5) / beam.detectors)

    t = beam.crossings()
    own = say(beam.angles, t)
    opposite = say(beam.angles + math.pi + 2 * torch.atan(beam.bend * t), -t)
    return cells * ratio(own, own + opposite)


def _faded(position: Tensor) -> Tensor:
    """1 in the middle of [0, 1], and falling smoothly to 0 at its ends."""
    return (math.pi / 2 * (position.minimum(1 - position) / TAPER).clamp(0, 1)).sin() ** 2


def _ramp_filtered(y: Tensor, window: str) -> Tensor:
    """With a detector's width more on each side, which an axis off the centre needs."""
    count = int(y.shape[-1])  # `torch.jit.trace` gives sizes as tensors
    length = 1 << (4 * count - 1).bit_length()
    index = torch.arange(length, dtype=y.dtype, device=y.device)
    lag = index.minimum(length - index)
    # The ramp is sampled in space, since sampling `|f|` in frequency would shift the image's mean.
    kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    gain = torch.fft.rfft(kernel).real * WINDOWS[window](index[: length // 2 + 1] / length)
    spectrum = torch.fft.rfft(F.pad(y, (count, 0)), length)
    return torch.fft.irfft(spectrum * gain, length)[..., : 3 * count]
