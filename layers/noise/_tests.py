"""The tests that white or correlated noise passes, and the projection of a residual onto each."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import per_sample, ratio, safe_sqrt, total

SIDES = (1, 2, 4, 8, 16, 32)  # of the windows whose mean is tested, in every pairing
BLOCK = 16  # the side of the windows whose energy is tested
# In deviations. Noise exceeds the first in one window of 1.7 million. A window fails beyond the
# second and is then taken back to the first: the gap lets the projections end after finitely many.
BOUND, TOLERATED = 5.0, 5.25
Size = tuple[int, int]
Grid = tuple[slice, ...]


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
        for window in itertools.product(SIDES, SIDES):
            cell = _cell_of(window)
            for grid, summed in _grids(window, sums[cell].shape[-2:]):
                found = summed(sums[cell])
                variance = summed(self.variances[cell]) * self._shared(window)
                if (fails := found.square() > TOLERATED**2 * variance).any():
                    excess = (found - found.sign() * BOUND * safe_sqrt(variance)) * fails
                    step = ratio(excess, summed(self.counts[cell]))
                    travelled = travelled + total(step * excess)
                    sums = _Sums(sums.image - self._spread(step, window, grid) * self.is_noisy)
        image, window = sums.image, (BLOCK, BLOCK)
        cell, energies = _cell_of(window), _Sums(image.square())
        for grid, summed in _grids(window, energies[cell].shape[-2:]):
            length = safe_sqrt(summed(energies[cell]))
            expected = safe_sqrt(summed(self.variances[cell]))
            # The relative deviation of the length of a vector of independent normal samples.
            scatter = (2 * summed(self.counts[cell]) / self._shared(window)).clamp(min=2).rsqrt()
            if (fails := length > expected * (1 + TOLERATED * scatter)).any():
                excess = (length - expected * (1 + BOUND * scatter)) * fails
                travelled = travelled + total(excess.square())
                image = image * (1 - self._spread(excess / length, window, grid))
                energies = _Sums(image.square())
        return image[self.inside], travelled

    def _shared(self, window: Size) -> Tensor:
        """How many pixels of a window count as one."""
        return self.correlation.clamp(max=window[0]) * self.correlation.clamp(max=window[1])

    def _spread(self, values: Tensor, window: Size, grid: Grid) -> Tensor:
        """Each window's value on all of its pixels."""
        top, left = (part.start * side for part, side in zip(grid, _cell_of(window), strict=True))
        pixels = values.repeat_interleave(window[0], -2).repeat_interleave(window[1], -1)
        return F.pad(pixels, (left, left, top, top))


class _Sums:
    """The sums of an image over cells whose sides are powers of two, each made once."""

    def __init__(self, image: Tensor) -> None:
        self.image, self.known = image, {(1, 1): image}

    def __getitem__(self, cell: Size) -> Tensor:
        if cell not in self.known:
            height, width = cell
            finer, pairs = (
                ((height, width // 2), (1, 2)) if width > 1 else ((height // 2, 1), (2, 1))
            )
            self.known[cell] = _added(self[finer], pairs)
        return self.known[cell]


def _cell_of(window: Size) -> Size:
    """Windows are shifted by half of their sides, so each is made of up to 2 × 2 such cells."""
    return math.ceil(window[0] / 2), math.ceil(window[1] / 2)


def _grids(window: Size, cells: torch.Size) -> Iterator[tuple[Grid, Callable[[Tensor], Tensor]]]:
    """Each grid of disjoint windows, and the function that sums cells over its windows."""
    pairs = min(window[0], 2), min(window[1], 2)
    for shifts in itertools.product(*map(range, pairs)):
        grid = tuple(
            slice(shift, count - shift) for shift, count in zip(shifts, cells, strict=True)
        )

        def summed(values: Tensor, grid: Grid = grid) -> Tensor:
            return _added(values[:, :, grid[0], grid[1]], pairs)

        yield grid, summed


def _added(values: Tensor, pairs: Size) -> Tensor:
    """With neighbours added in pairs, along the axes where `pairs` is 2."""
    if pairs[0] == 2:
        values = values[..., ::2, :] + values[..., 1::2, :]
    return values[..., ::2] + values[..., 1::2] if pairs[1] == 2 else values
