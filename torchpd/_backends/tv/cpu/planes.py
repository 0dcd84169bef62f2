"""TV iterations on whole planes: cuts them into tiles and blocks, and shares out the work.

An iteration reaches one pixel further, so a tile with a halo runs a block of iterations alone.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, Arrays, arrays
from torchpd._backends.cpu.simd import LANES
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.tv.cpu.rows import GRADIENTS, Scratch
from torchpd._backends.tv.cpu.scratch import Arena
from torchpd._backends.tv.cpu.tiles import WAVE, add_halos, advance_tiles, pull_back_tiles
from torchpd._core.batch import Pair, smallest_square

WIDEST, TALLEST = 352, 512  # tuned: a tile with its halo, for the L2 cache
TAPED_BLOCK, LONGEST_BLOCK = 17, 25  # tuned: the iterations of a block, with a tape and at most
CHECKPOINT_BYTES = 12 << 20  # tuned: the backward pass takes planes in groups of about this size


def denoise(z: Tensor, weight: Tensor, steps: Tensor, start: Pair, checkpoints: Pair) -> Pair:
    """`reference.denoise`. It fills `checkpoints`, which may have no room, between its blocks."""
    is_taped = len(checkpoints[0]) > 0
    planes = Planes(*arrays(z, weight, steps), taped=is_taped)
    if is_taped:
        x, y = planes.advance_with_checkpoints(_state(*start), arrays(*checkpoints))
    else:
        x, y = planes.advance(_state(*start))
    return torch.from_numpy(x), torch.from_numpy(y)


def denoise_backward(
    z: Tensor, weight: Tensor, steps: Tensor, start: Pair, checkpoints: Pair, to_state: Pair
) -> tuple[Tensor, ...]:
    """The gradients of `z`, `weight`, `steps` and the start's `x`."""
    images, weights, table = arrays(z, weight, steps)
    to_z, to_weight, to_steps, to_x = (t.new_zeros(t.shape) for t in (z, weight, steps, z))
    states = [start, *zip(*checkpoints, strict=True)]
    for group in _groups(images, len(table)):
        planes = Planes(images[group], weights[group], table, taped=True)
        known = [_state(x[group], y[group]) for x, y in states]
        shares = planes.pull_back(arrays(*(part[group] for part in to_state)), known)
        totals = to_z[group], to_weight[group], to_steps, to_x[group]
        for total, share in zip(totals, shares, strict=True):
            total += torch.from_numpy(share).sum_to_size(total.shape)
    return to_z, to_weight, to_steps, to_x


class Planes:
    """The problem for images `z` `(P, 1, H, W)`, whose number of weight maps gives the mode.

    Each row of `steps` is `(r, σ, α, cx, cy)`, as `rows` defines them. A state is `(x, y)`.
    """

    def __init__(self, z: Array, weight: Array, steps: Array, *, taped: bool = False) -> None:
        floor = smallest_square(torch.float32 if z.dtype == np.float32 else torch.float64)
        self.z, self.steps, self.maps = z, steps, weight.shape[1]
        self.problem = self.maps - 1, z, weight, z.dtype.type(floor)
        threads = worthwhile_threads(z.size * len(steps))
        self.block = _block(len(steps)) if taped else min(len(steps), LONGEST_BLOCK)
        self.tiles, self.height, width = _tiling(z.shape, self.block + 1, threads)
        self.has_halos = len(self.tiles) > len(z)
        self.threads = min(threads, len(self.tiles))
        self.arena = Arena(z.dtype, width)

    def advance(self, state: Arrays) -> Arrays:
        """The state after all the steps."""
        scratch = self._scratch(0)
        for steps in self._blocks() if self.has_halos else [self.steps]:
            state = self._advance(state, steps, scratch)
        return state

    def advance_with_checkpoints(self, state: Arrays, checkpoints: Arrays) -> Arrays:
        """The same as `advance`; each field of `checkpoints` gets the states between blocks."""
        scratch = self._scratch(0)
        for k, steps in enumerate(self._blocks()):
            kept = tuple(field[k] for field in checkpoints) if k < len(checkpoints[0]) else None
            state = self._advance(state, steps, scratch, kept)
        return state

    def pull_back(self, to_state: Arrays, known: Sequence[Arrays]) -> Arrays:
        """The gradients of `z`, of the weights as whole maps, of the steps and of the first `x`.

        `known` holds the start, and then the states between blocks or none of them.
        """
        blocks, starts, scratch = self._blocks(), list(known), self._scratch(self.block)
        for steps in blocks[len(known) - 1 : -1]:
            starts.append(self._advance(starts[-1], steps, scratch))
        to_z, to_weight = (np.zeros(self._shape(n), self.z.dtype) for n in (1, self.maps))
        holders = len(self.tiles) if self.has_halos else self.threads
        gradients = self.arena.empty(holders, self.height, GRADIENTS, self.arena.pitch)
        to_steps = np.zeros((len(blocks), len(self.tiles), self.block, 5 * LANES), self.z.dtype)

        def task(thread: int, part: slice) -> None:
            inputs = self.tiles[part], scratch[thread], self.problem, blocks[-1], starts[-1]
            own = gradients[part if self.has_halos else slice(thread, thread + 1)]
            pull_back_tiles(*inputs, to_state, totals, own, to_steps[len(starts) - 1, part])

        while blocks:
            totals = *self._empty_state(), to_z, to_weight
            in_parallel(task, len(self.tiles), self.threads)
            if self.has_halos:
                add_halos(self.tiles, gradients, totals)
            to_state = totals[:2]
            del blocks[-1], starts[-1]
        by_step = to_steps.sum(1).reshape(-1, 5, LANES).sum(2)[: len(self.steps)]
        by_step[:, 0] /= self.steps[:, 0]
        return to_z, to_weight, by_step, to_state[0]

    def _advance(
        self, state: Arrays, steps: Array, scratch: list[Scratch], out: Arrays | None = None
    ) -> Arrays:
        result = out or self._empty_state()

        def task(thread: int, part: slice) -> None:
            advance_tiles(self.tiles[part], scratch[thread], self.problem, steps, state, result)

        in_parallel(task, len(self.tiles), self.threads)
        return result

    def _blocks(self) -> list[Array]:
        return [self.steps[k : k + self.block] for k in range(0, len(self.steps), self.block)]

    def _scratch(self, taped: int) -> list[Scratch]:
        sizes = self.height, self.height + taped * (taped - 1), max(WAVE, 2 * taped)
        return [self.arena.scratch(*sizes) for _ in range(self.threads)]

    def _shape(self, fields: int) -> tuple[int, ...]:
        return len(self.z), fields, *self.z.shape[2:]

    def _empty_state(self) -> Arrays:
        return tuple(np.empty(self._shape(fields), self.z.dtype) for fields in (1, 2))


def _state(x: Tensor, y: Tensor) -> Arrays:
    """The arrays of `(x, y)`. A broadcast `y` stays 1×1, since the kernels broadcast it too."""
    return arrays(x, y[:, :, :1, :1] if y.stride()[2:] == (0, 0) else y)


def checkpoint_count(z: Tensor, iterations: int) -> int:
    """How many states between blocks a forward pass keeps: all of them if they are small."""
    count = (iterations - 1) // _block(iterations)
    return count if 3 * z.nbytes * count <= CHECKPOINT_BYTES else 0


def _groups(z: Array, iterations: int) -> list[slice]:
    """Planes whose checkpoints are made together: few, but the same number for each thread."""
    checkpoints = 3 * z[0].nbytes * max(1, (iterations - 1) // _block(iterations))
    size, threads = max(1, CHECKPOINT_BYTES // checkpoints), torch.get_num_threads()
    if size < len(z) and z.shape[2] <= TALLEST and z.shape[3] <= WIDEST:
        size = max(1, size // threads) * threads
    return [slice(first, first + size) for first in range(0, len(z), size)]


def _block(iterations: int) -> int:
    """Longer blocks need a longer tape, and shorter ones more checkpoints."""
    return min(iterations, LONGEST_BLOCK, max(TAPED_BLOCK, math.isqrt(iterations // 2)))


@functools.lru_cache(64)
def _tiling(shape: tuple[int, ...], halo: int, threads: int) -> tuple[Array, int, int]:
    """The tiles, and their greatest height and width."""
    planes, _, height, width = shape
    down = 1 if height <= TALLEST else math.ceil(height / (TALLEST - 2 * halo))
    across = 1 if width <= WIDEST else math.ceil(width / (WIDEST - 2 * halo))
    # Cut further until the threads have even work, while a core still outweighs its halo.
    while (count := planes * down * across) % threads and count < 4 * threads:
        if height // (down + 1) < 3 * halo:
            break
        down += 1

    def cuts(size: int, parts: int) -> list[tuple[int, int, int, int]]:
        edges = itertools.pairwise(size * i // parts for i in range(parts + 1))
        return [(max(0, a - halo), min(size, b + halo), a, b) for a, b in edges]

    boxes = itertools.product(range(planes), cuts(height, down), cuts(width, across))
    tiles = np.array([(p, *r[:2], *c[:2], *r[2:], *c[2:]) for p, r, c in boxes], dtype=np.int64)
    heights, widths = (tiles[:, 2:5:2] - tiles[:, 1:5:2]).T
    return tiles, int(heights.max()), int(widths.max())
