"""Working memory for the kernels, kept between calls since fresh pages are slow to touch."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import LANES
from torchpd._backends.tv.cpu.rows import DATA, LINES, STATE, Scratch

KEPT_BYTES = 48 << 20  # tuned: kept for each calling thread
_kept = threading.local()


class Arena:
    """Arrays that start on a cache line, and last until this thread's next `Arena`."""

    def __init__(self, dtype: DTypeLike, width: int) -> None:
        self.dtype, self.used = np.dtype(dtype), 0
        self.pitch = (math.ceil(width / LANES) + 1) * LANES

    def empty(self, *shape: int) -> Array:
        if not hasattr(_kept, "bytes"):
            _kept.bytes = _aligned(KEPT_BYTES)
        start, size = self.used, math.prod(shape) * self.dtype.itemsize
        self.used += size + -size % 64
        buffer = _kept.bytes[start:] if self.used <= len(_kept.bytes) else _aligned(size)
        return np.ndarray(shape, self.dtype, buffer)

    def scratch(self, height: int, states: int, sweeps: int) -> Scratch:
        """With this many rows of data and of states, for `sweeps` in progress at once."""
        shapes = (states, STATE), (height, DATA), (sweeps, 2), (1, LINES)
        return Scratch(*(self.empty(*shape, self.pitch) for shape in shapes))


def _aligned(size: int) -> Array:
    buffer = np.empty(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :]
