"""Arrays that are read a part at a time, so that a stack need not fit in memory."""

import functools
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from io import BufferedIOBase
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Index = tuple[int | slice, ...]  # for each axis, a position or ALL
ALL = slice(None)
WINDOW = 1 << 24  # tuned: the bytes of a file that are mapped at once


@dataclass(frozen=True)
class Pixels:
    """An array of `shape` and `dtype`, of which `read(index)` decodes only what it must."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[Index], Array]

    def whole(self) -> Array:
        return self.read((ALL,) * len(self.shape))

    def parts(self, rank: int) -> Iterator[Array]:
        """The blocks that the last `rank` axes span, in order."""
        rank = min(rank, len(self.shape))
        for position in np.ndindex(self.shape[: len(self.shape) - rank]):
            yield self.read(position + (ALL,) * rank)

    def mapped(self, change: Callable[[Array], Array], dtype: DTypeLike) -> "Pixels":
        """With `change` applied to each entry."""

        def read(index: Index) -> Array:
            return change(self.read(index)).astype(dtype, copy=False)

        return Pixels(self.shape, np.dtype(dtype), read)

    def split(self, change: Callable[[Array], Array], count: int, dtype: DTypeLike) -> "Pixels":
        """With a new last axis, of the `count` samples into which `change` turns each entry."""

        def read(index: Index) -> Array:
            return change(self.read(index[:-1]))[..., index[-1]].astype(dtype, copy=False)

        return Pixels((*self.shape, count), np.dtype(dtype), read)

    def transposed(self, order: Sequence[int]) -> "Pixels":
        """As `numpy.transpose`."""

        def read(index: Index) -> Array:
            kept = [axis for axis, entry in zip(order, index, strict=True) if entry == ALL]
            block = self.read(tuple(index[order.index(axis)] for axis in range(len(order))))
            return block.transpose([sorted(kept).index(axis) for axis in kept])

        return Pixels(tuple(self.shape[axis] for axis in order), self.dtype, read)

    def flipped(self, axis: int) -> "Pixels":
        """As `numpy.flip`."""

        def read(index: Index) -> Array:
            entry = index[axis]
            if isinstance(entry, slice):
                return np.flip(self.read(index), index[:axis].count(ALL))
            return self.read((*index[:axis], self.shape[axis] - 1 - entry, *index[axis + 1 :]))

        return Pixels(self.shape, self.dtype, read)


def in_memory(array: Array) -> Pixels:
    return Pixels(array.shape, array.dtype, lambda index: array[index])


def in_parts(
    outer: Shape, inner: Shape, dtype: DTypeLike, decode: Callable[[int], Array]
) -> Pixels:
    """An array of `outer + inner`, whose `n`th block of shape `inner` is `decode(n)`."""
    decoded, dtype = functools.lru_cache(1)(decode), np.dtype(dtype).newbyteorder("=")

    def read(index: Index) -> Array:
        numbers = np.arange(math.prod(outer)).reshape(outer)[index[: len(outer)]]
        blocks = (decoded(int(n)).reshape(inner)[index[len(outer) :]] for n in np.ravel(numbers))
        if np.ndim(numbers) == 0:
            return next(blocks).astype(dtype, copy=False)
        result = np.empty(_shape_of(outer + inner, index), dtype)
        for position, block in zip(np.ndindex(numbers.shape), blocks, strict=True):
            result[position] = block
        return result

    return Pixels(outer + inner, dtype, read)


def in_file(
    file: IO[bytes], offset: int, shape: Shape, dtype: DTypeLike, order: str = "C"
) -> Pixels:
    """Uncompressed entries from `offset` on, in C's or Fortran's `order`."""
    if order == "F":
        return in_file(file, offset, shape[::-1], dtype).transposed(range(len(shape))[::-1])
    stored = np.dtype(dtype)
    strides = [math.prod(shape[axis + 1 :]) * stored.itemsize for axis in range(len(shape))]

    def read(index: Index) -> Array:
        if os.fstat(file.fileno()).st_size < offset + math.prod(shape) * stored.itemsize:
            raise EOFError("it ends before its last pixel")
        pairs = list(zip(index, strides, strict=True))
        start = offset + sum(at * stride for at, stride in pairs if not isinstance(at, slice))
        result = np.empty(_shape_of(shape, index), stored.newbyteorder("="))
        _gather(result, file, start, [stride for at, stride in pairs if at == ALL], stored)
        return result

    return Pixels(shape, stored.newbyteorder("="), read)


def in_stream(
    stream: IO[bytes] | BufferedIOBase, shape: Shape, dtype: DTypeLike, order: str, files: ExitStack
) -> Pixels:
    """The entries that come next in a compressed `stream`, unpacked to disk at the first read."""

    @functools.cache
    def unpacked() -> Pixels:
        file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, file)
        file.flush()
        return in_file(file, 0, shape, dtype, order)

    return Pixels(shape, np.dtype(dtype).newbyteorder("="), lambda index: unpacked().read(index))


def _shape_of(shape: Shape, index: Index) -> Shape:
    return tuple(size for size, entry in zip(shape, index, strict=True) if entry == ALL)


def _gather(out: Array, file: IO[bytes], start: int, strides: list[int], dtype: np.dtype) -> None:
    """Copy through small maps: the pages of one map of the whole file would stay resident."""
    reaches = [(size - 1) * stride for size, stride in zip(out.shape, strides, strict=True)]
    if sum(reaches) > WINDOW:
        axis = reaches.index(max(reaches))
        first, second = np.array_split(out, 2, axis)
        _gather(first, file, start, strides, dtype)
        _gather(second, file, start + first.shape[axis] * strides[axis], strides, dtype)
    else:
        window = np.memmap(file, np.uint8, "r", start, (sum(reaches) + dtype.itemsize,))
        out[...] = np.ndarray(out.shape, dtype, window, 0, strides)
