"""TV iterations on whole planes: cuts them into tiles and blocks, and shares out the work.

An iteration reaches one pixel further, so a tile with a halo runs a block of iterations alone.
"""

import itertools
import math

import numpy as np
import torch

from torchpd._batch import smallest_square
from torchpd.kernels._passes import ROWS, TAPED, Array
from torchpd.kernels._threads import in_parallel
from torchpd.kernels._tiles import add_shares, advance_tiles, pull_back_tiles

TILE_SIDE = 256  # the rows that an iteration touches then stay near the core's own cache
SHORTEST_BLOCK = 10
WORTH_A_THREAD = 200_000  # pixel-iterations
CHECKPOINT_BYTES = 12 << 20  # the backward pass takes planes in groups of about this size


class Planes:
    """The problem for images `z` `(P, H, W)` with `weight` `(P, 1 to 3, H, W)`.

    Each row of `steps` is `(r, σ, α, cx, cy)`, as `_passes` defines them.
    """

    def __init__(self, mode: int, z: Array, weight: Array, steps: Array) -> None:
        floor = smallest_square(torch.float32 if z.dtype == np.float32 else torch.float64)
        self.data, self.steps = (mode, z, weight, z.dtype.type(floor)), steps
        threads = max(1, min(torch.get_num_threads(), z.size * len(steps) // WORTH_A_THREAD))
        self.block = min(len(steps), max(SHORTEST_BLOCK, math.isqrt(len(steps))))
        self.tiles = _tiles(z.shape, self.block + 1, threads)
        self.threads = min(threads, len(self.tiles))
        heights, widths = (self.tiles[:, i + 1] - self.tiles[:, i] for i in (1, 3))
        self.pixels = int((heights * widths).max())
        # An odd number of cache lines keeps the rows from competing for the same cache sets.
        self.length = ((self.pixels + 2 * int(widths.max())) // 16 + 2 | 1) * 16
        self.work = _aligned((self.threads, ROWS, self.length), z.dtype)

    def advance(self, state: Array) -> Array:
        """The state `(P, 3, H, W)` after all the steps."""
        whole = len(self.tiles) == len(state)
        for steps in [self.steps] if whole else self._blocks():
            state = self._advance(state, steps)
        return state

    def pull_back(self, state: Array, to_state: Array) -> tuple[Array, Array, Array, Array]:
        """The gradients of the first state, `z`, the weights and the steps."""
        _, z, weight, _ = self.data
        blocks, starts = self._blocks(), [state]
        for steps in blocks[:-1]:
            starts.append(self._advance(starts[-1], steps))
        tape = _aligned((self.threads, self.block, TAPED, self.length), z.dtype)
        shares = np.empty((len(self.tiles), 4 + weight.shape[1], self.pixels), z.dtype)
        to_z, to_weight = np.zeros_like(z), np.zeros_like(weight)
        to_steps = []
        for steps in reversed(blocks):
            to_steps.append(self._pull_back(starts.pop(), steps, to_state, tape, shares))
            to_state = np.zeros_like(state)
            for offset, total in ((0, to_state), (3, to_z[:, None]), (4, to_weight)):
                add_shares(self.tiles, shares, offset, total)
        return to_state, to_z, to_weight, np.concatenate(to_steps[::-1])

    def _blocks(self) -> list[Array]:
        return [self.steps[k : k + self.block] for k in range(0, len(self.steps), self.block)]

    def _advance(self, state: Array, steps: Array) -> Array:
        result, tape = np.empty_like(state), np.empty((0, 0, 0), state.dtype)

        def task(thread: int, part: slice) -> None:
            advance_tiles(
                self.tiles[part], self.work[thread], tape, self.data, steps, state, result
            )

        in_parallel(task, len(self.tiles), self.threads)
        return result

    def _pull_back(
        self, state: Array, steps: Array, to_result: Array, tape: Array, shares: Array
    ) -> Array:
        to_steps = np.empty((len(self.tiles), *steps.shape), steps.dtype)

        def task(thread: int, part: slice) -> None:
            inputs = self.tiles[part], self.work[thread], tape[thread], self.data, steps, state
            pull_back_tiles(*inputs, to_result, shares[part], to_steps[part])

        in_parallel(task, len(self.tiles), self.threads)
        return to_steps.sum(0)


def groups(z: Array, iterations: int) -> list[slice]:
    """Planes whose checkpoints are kept together: few, but the same number for each thread."""
    threads = torch.get_num_threads()
    checkpoints = 3 * z[0].nbytes * (math.isqrt(iterations) + 4)
    size = max(1, CHECKPOINT_BYTES // checkpoints)
    if z[0].size <= TILE_SIDE**2:
        size = max(1, size // threads) * threads
    return [slice(first, first + size) for first in range(0, len(z), size)]


def _tiles(shape: tuple[int, ...], halo: int, threads: int) -> Array:
    planes, height, width = shape
    across = math.ceil(width / max(TILE_SIDE, TILE_SIDE**2 // height))
    down = math.ceil(height * math.ceil(width / across) / TILE_SIDE**2)
    # Cut further until the threads have even work, while a core still outweighs its halo.
    while (count := planes * down * across) % threads and count < 4 * threads:
        if max(height // (down + 1), width // (across + 1)) < 4 * halo:
            break
        taller = height / (down + 1) >= width / (across + 1)
        down, across = down + taller, across + (not taller)

    def cuts(size: int, parts: int) -> list[tuple[int, int, int, int]]:
        edges = itertools.pairwise(size * i // parts for i in range(parts + 1))
        return [(max(0, a - halo), min(size, b + halo), a, b) for a, b in edges]

    boxes = itertools.product(range(planes), cuts(height, down), cuts(width, across))
    return np.array([(p, *r[:2], *c[:2], *r[2:], *c[2:]) for p, r, c in boxes], dtype=np.int64)


def _aligned(shape: tuple[int, ...], dtype: np.dtype[np.floating]) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.empty(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)
