"""Filtered back-projection."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import constant, ratio
from torchpd._core.tracing import compiled_graph, plain
from torchpd.operators._beam import Beam
from torchpd.operators._line_sums import MARGIN, located, neighbours, passes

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
    """Each ray's weight, the views of the filtered lines, and the squared radius that is seen."""
    t = beam.crossings()
    secant = (1 + (beam.bend * t) ** 2).sqrt()
    weights = _shares(beam) / (secant * beam.pitch * beam.depths() ** 2)
    views = beam._replace(centre=beam.centre + beam.detectors).views()
    reach = (t / secant).square().amax(2, keepdim=True) + OFF_AXIS
    return [constant(table, like) for table in (weights[:, None], views, reach[:, None])]


def filtered_backprojection(
    y: Tensor, tables: list[Tensor], size: tuple[int, int], window: str
) -> Tensor:
    """`(B, P, A, D)` to `(B, P, H, W)`, by the formula for a flat detector (Kak, Slaney)."""
    if y.numel() == 0:
        return y.sum((2, 3), keepdim=True).expand(-1, -1, *size)
    weights, views, reach = tables
    return _smeared(ramp_filtered(y * weights, window), views, size) * is_seen(reach, size)


def is_seen(reach: Tensor, size: tuple[int, int], offset: tuple[float, float] = (0, 0)) -> Tensor:
    """`(G, 1, H, W)`. What some view misses on both sides is not measured, and stays zero."""
    across, down = pixels(*size, reach)
    return ((across + offset[1]) ** 2 + (down + offset[0]) ** 2).reshape(size) <= reach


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


def ramp_filtered(y: Tensor, window: str) -> Tensor:
    """With a detector's width more on each side, which an axis off the centre needs."""
    count = y.shape[3]
    length = 1 << (4 * count - 1).bit_length()
    index = torch.arange(length, dtype=y.dtype, device=y.device)
    lag = index.minimum(length - index)
    # The ramp is sampled in space, since sampling `|f|` in frequency would shift the image's mean.
    kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    gain = torch.fft.rfft(kernel).real * WINDOWS[window](index[: length // 2 + 1] / length)
    spectrum = torch.fft.rfft(F.pad(y, (count, 0)), length)
    return torch.fft.irfft(spectrum * gain, length)[..., : 3 * count]


def pixels(height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """How far across and down from the centre each pixel is: `(H·W,)`."""
    down, across = (
        torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2 for n in (height, width)
    )
    return across.repeat(height), down[:, None].expand(height, width).flatten()


def _smeared(lines: Tensor, views: Tensor, size: tuple[int, int]) -> Tensor:
    is_opaque = compiled_graph() or plain(lines)
    return (smear if is_opaque else smear_in_torch)(F.pad(lines, (MARGIN, MARGIN)), views, *size)


def smear_in_torch(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    """For each pixel, the sum over views of the line at its shadow, times its magnification²."""
    total = lines.new_zeros(())
    for part in passes(views.shape[1], height * width, lines):
        total = total + _smear_part(lines[:, :, part], views[:, part], height, width)
    return total


def _smear_part(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    across, down = pixels(height, width, lines)
    a, b, c, d, centre = views[:, None, :, :, None].unbind(3)
    zoom = 1 / (1 + c * across + d * down)
    index, share = located(centre + (a * across + b * down) * zoom, lines.shape[3] - 2 * MARGIN)
    values = torch.lerp(*neighbours(lines, index), share)
    return (values * zoom**2).sum(2).unflatten(2, (height, width))


smear = torch.library.custom_op("torchpd::smear", smear_in_torch, mutates_args=())
smear.register_fake(lambda lines, views, *size: lines.new_empty(*lines.shape[:2], *size))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """A few views at a time, since autograd would hold every shadow of every pixel."""
    (lines, views), (height, width) = ctx.saved_tensors, gradient.shape[2:]
    smear_part = functools.partial(_smear_part, height=height, width=width)
    parts = [
        torch.func.vjp(smear_part, lines[:, :, part], views[:, part])[1](gradient)
        for part in passes(views.shape[1], height * width, lines)
    ]
    to_lines, to_views = zip(*parts, strict=True)
    return torch.cat(to_lines, 2), torch.cat(to_views, 1), None, None


smear.register_autograd(_backward, setup_context=_save)
