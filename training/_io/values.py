"""The range of a file's values, and conversions between types and colours."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from torchpd.training._io.pixels import Array

BITS = (8, 10, 12, 14, 16, 20, 24, 32, 64)  # the depths that sensors have
# The usual whites of floats, each with the fraction of it that a dim picture reaches; tuned.
FLOAT_WHITES = {1.0: 0.05, 255.0: 0.25}
OVERSHOOT = 0.6  # tuned: noise takes most values no further beyond the range than this fraction
SAMPLED = 1 << 14  # this many values are enough to judge the range
# A marker, such as −9999 or a stuck pixel, is one of the few most extreme values, and lies this
# many times the span of all the others away from them. Both are tuned.
MARKERS, MARKER_GAP = 3, 5.0


class Range(NamedTuple):
    """The values of black and of white."""

    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def normalised(self, values: Array) -> Array:
        """A float32 or complex64 copy with this range at 0 to 1. Nothing is clipped."""
        result = values.astype(np.result_type(values.dtype, np.float32), order="C")
        result -= self.low
        result /= self.span
        return result.astype(np.complex64 if values.dtype.kind == "c" else np.float32, copy=False)

    def restored(self, values: Array, dtype: DTypeLike, white: float | None = None) -> Array:
        """The inverse of `normalised`, as `dtype`."""
        result = values.astype(np.result_type(values.dtype, dtype))
        result *= self.span
        result += self.low
        return cast(result, dtype, white)

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"


@dataclass(frozen=True)
class Extent:
    """The extremes of some values, and of their bulk, which leaves out 1% at each end."""

    least: float = math.inf
    most: float = -math.inf
    bulk: tuple[float, float] = (math.inf, -math.inf)

    @classmethod
    def of(cls, blocks: Iterable[Array]) -> Self:
        """Over the finite entries of `blocks`; complex ones count by their size."""
        extent = cls()
        for block in blocks:
            values = np.abs(block) if block.dtype.kind == "c" else block
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                values = values[np.isfinite(values)]
            if values.size:
                some = values.flat[:: values.size // SAMPLED | 1].astype(float)
                low, high = np.quantile(some, (0.01, 0.99))
                extent |= cls(float(values.min()), float(values.max()), (low, high))
        return extent

    def __or__(self, other: Self) -> Self:
        bulk = min(self.bulk[0], other.bulk[0]), max(self.bulk[1], other.bulk[1])
        return type(self)(min(self.least, other.least), max(self.most, other.most), bulk)

    def fills(self, span: Range, dimmest: float = 0.25) -> bool:
        """Whether these could be noisy values of that range."""
        low, high, peak = ((value - span.low) / span.span for value in (*self.bulk, self.most))
        return low >= -OVERSHOOT and high <= 1 + OVERSHOOT and peak >= dimmest

    def likely_range(self, dtype: np.dtype) -> Range:
        """The first of the usual ranges that fits, or else the values' own."""
        if dtype.kind == "b" or self.least > self.most:
            return Range(0, 1)
        if dtype.kind in "iu" and self.least >= 0:
            return Range(0, next(2**bits - 1 for bits in BITS if self.most < 2**bits))
        for white, dimmest in FLOAT_WHITES.items():
            if self.fills(Range(0, white), dimmest):
                return Range(0, white)
        # Far from zero, float32 would spend its digits on the offset.
        low = self.least if self.least < 0 or self.most > self.least > 0.9 * self.most else 0
        return Range(low, self.most if self.most > low else low + 1)


def markers(values: Array) -> Array | None:
    """Where `values` hold a number that stands for no data, or None if they have none."""
    if values.dtype.kind not in "iuf" or not values.size:
        return None
    finite = values.ravel() if np.isfinite(values).all() else values[np.isfinite(values)]
    usual = np.unique(finite[:: finite.size // SAMPLED | 1])[MARKERS:-MARKERS]
    if len(usual) < 2:
        return None
    gap, found = MARKER_GAP * (float(usual[-1]) - float(usual[0])), []
    for is_beyond, edge, outwards in (
        (finite < usual[0], usual[0], -1),
        (finite > usual[-1], usual[-1], 1),
    ):
        tail = [edge, *np.unique(finite[is_beyond])[::outwards]][-MARKERS - 1 :]
        jumps = [n for n in range(1, len(tail)) if abs(float(tail[n]) - float(tail[n - 1])) > gap]
        found += tail[jumps[0] :] if jumps else []
    return np.isin(values, found) if found else None


def full_range(dtype: np.dtype) -> Range:
    """What a viewer takes for black and white."""
    return Range(0, np.iinfo(dtype).max if dtype.kind in "iu" else 1)


def cast(values: Array, dtype: DTypeLike, white: float | None = None) -> Array:
    """`values` as `dtype`. Integers are rounded, in place, and stop at their ends or `white`."""
    if np.dtype(dtype).kind in "iu":
        limits = np.iinfo(dtype)
        top = values.dtype.type(white or limits.max)
        # The largest integer may round up as a float, and would then wrap.
        top = np.nextafter(top, 0) if int(top) > limits.max else top
        values = np.clip(np.rint(values, out=values), limits.min, top, out=values)
    return values.astype(dtype, copy=False)


def rgb_of_inks(inks: Array, white: float) -> Array:
    """`(..., 4 + n)` of CMYK and other samples to `(..., 3 + n)`, with no colour profile."""
    light = 1 - inks[..., :4].astype(np.float32) / white
    rgb = cast(light[..., :3] * light[..., 3:] * white, inks.dtype)
    return np.concatenate([rgb, inks[..., 4:]], -1)


def is_look_up_table(palette: Array) -> bool:
    """Whether a palette `(3, levels)` of 16 bits is a ramp, whose indices are intensities."""
    steps = np.abs(np.diff(palette.astype(int))).max(0)
    if len(steps) < 255:
        return False
    return bool(np.quantile(steps, 0.95) <= 16 * 257 and (steps > 0).mean() > 0.5)
