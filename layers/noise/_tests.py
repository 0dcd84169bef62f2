"""The tests that white or correlated noise passes, and the projection of a residual onto each."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import per_sample, ratio, safe_sqrt, total

# All of these are tuned.
SIDES = (1, 2, 4, 8, 16, 32)  # of the windows whose mean is tested, in every pairing
BLOCK = 16  # the side of the windows whose energy is tested
# In deviations. Noise exceeds the first in one window of 1.7 million. A window fails beyond the
# second and is then taken back to the first: the gap lets the projections end after finitely many.
BOUND, TOLERATED = 5.0, 5.25


class _Grid(NamedTuple):
    """Disjoint windows of `height` × `width` pixels. The first begins at `top` and `left`."""

    height: int
    width: int
    top: int
    left: int

    def spread(self, values: Tensor) -> Tensor:
        """Each window's value on all of its pixels."""
        pixels = values.repeat_interleave(self.height, -2).repeat_interleave(self.width, -1)
        return F.pad(pixels, (self.left, self.left, self.top, self.top))


class NoiseTests:
    """For residuals `(B, P, H, W)` whose noise has the deviation `level`, of the same shape.

    Where the level is zero, so must the residual be. `correlation` `(B,)` is the number of pixels
    along each axis that count as one independent sample: 1 for white noise.
    """

    def __init__(self, level: Tensor, correlation: Tensor) -> None:
        # With half a window of zeros all round, every grid of windows covers the image.
        largest, (height, width) = SIDES[-1], level.shape[-2:]
        half = largest // 2
        self.margins = half, half + -width % largest, half, half + -height % largest
        self.inside = (..., slice(half, half + height), slice(half, half + width))
        self.correlation = per_sample(correlation, level)
        level = F.pad(level, self.margins)
        self.is_noisy = (level > 0).to(level.dtype)
        self.counts, self.variances = _Sums(self.is_noisy), _Sums(level.square())

    def sweep(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Project onto each test that fails, in turn.

        Returns the result, and the sum `(B,)` of the squared lengths of the projections' steps.
        """
        padded = F.pad(residual, self.margins)
        sums = _Sums(padded * self.is_noisy)
        travelled = total((padded - sums.image).square())
        for grid in _grids(SIDES):
            found, variance = sums.over(grid), self.variances.over(grid) * self._shared(grid)
            if (fails := found.square() > TOLERATED**2 * variance).any():
                excess = (found - found.sign() * BOUND * safe_sqrt(variance)) * fails
                step = ratio(excess, self.counts.over(grid))
                travelled = travelled + total(step * excess)
                sums = _Sums(sums.image - grid.spread(step) * self.is_noisy)
        image, energies = sums.image, _Sums(sums.image.square())
        for grid in _grids([BLOCK]):
            length, expected = safe_sqrt(energies.over(grid)), safe_sqrt(self.variances.over(grid))
            # The relative deviation of the length of a vector of independent normal samples.
            scatter = (2 * self.counts.over(grid) / self._shared(grid)).clamp(min=2).rsqrt()
            if (fails := length > expected * (1 + TOLERATED * scatter)).any():
                excess = (length - expected * (1 + BOUND * scatter)) * fails
                travelled = travelled + total(excess.square())
                image = image * (1 - grid.spread(excess / length))
                energies = _Sums(image.square())
        return image[self.inside], travelled

    def _shared(self, grid: _Grid) -> Tensor:
        """How many pixels of a window count as one."""
        return self.correlation.clamp(max=grid.height) * self.correlation.clamp(max=grid.width)


class _Sums:
    """The sums of an image over windows whose sides are powers of two.

    A window is shifted by half of its sides, so it is made of up to 2 × 2 aligned cells. The sums
    over each size of cell are made once.
    """

    def __init__(self, image: Tensor) -> None:
        self.image, self.known = image, {(1, 1): image}

    def over(self, grid: _Grid) -> Tensor:
        sums = self._cells(max(1, grid.height // 2), max(1, grid.width // 2))
        if grid.height > 1:
            sums = _paired_rows(sums[..., 1:-1, :] if grid.top else sums)
        if grid.width > 1:
            sums = _paired_columns(sums[..., 1:-1] if grid.left else sums)
        return sums

    def _cells(self, height: int, width: int) -> Tensor:
        if (height, width) not in self.known:
            if width > 1:
                self.known[height, width] = _paired_columns(self._cells(height, width // 2))
            else:
                self.known[height, width] = _paired_rows(self._cells(height // 2, 1))
        return self.known[height, width]


def _grids(sides: Sequence[int]) -> Iterator[_Grid]:
    """For every pairing of the `sides`, its windows as they lie and shifted by half."""
    for height, width in itertools.product(sides, sides):
        for top, left in itertools.product(sorted({0, height // 2}), sorted({0, width // 2})):
            yield _Grid(height, width, top, left)


def _paired_rows(values: Tensor) -> Tensor:
    return values[..., ::2, :] + values[..., 1::2, :]


def _paired_columns(values: Tensor) -> Tensor:
    return values[..., ::2] + values[..., 1::2]
