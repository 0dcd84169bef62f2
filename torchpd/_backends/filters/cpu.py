"""Lays out the operands of the Numba loops, and shares the work among threads."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, arrays
from torchpd._backends.cpu.simd import LANES
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.filters import cpu_loops as loops
from torchpd._core.batch import Pair


def clip(v: Tensor, weight: Tensor) -> Tensor:
    _over_entries(loops.clip, v, weight, result := v.new_empty(v.shape))
    return result


def clip_backward(v: Tensor, weight: Tensor, to_result: Tensor) -> Pair:
    gradients = v.new_empty(v.shape), v.new_empty(v.shape)
    _over_entries(loops.clip_back, v, weight, to_result, *gradients)
    return gradients


def correlate(x: Tensor, filters: Tensor) -> Tensor:
    y = x.new_empty(len(x), len(filters), *x.shape[2:])
    arguments = *_padded(x, filters.shape[-1]), _blocked(filters.flatten(1)), y.numpy()
    _over_bands(y, lambda _, bands: loops.correlate(bands, *arguments))
    return y


def adjoint(filters: Tensor, y: Tensor) -> Tensor:
    x, size = y.new_zeros(len(y), filters.shape[1], *y.shape[2:]), filters.shape[-1]
    matrix, planes = _blocked(filters.flatten(1).T), np.arange(len(filters)) * y[0, 0].numel()
    lines = np.zeros(
        (worthwhile_threads(y.numel()), matrix[:, 0].size, y.shape[3] + size - 1), matrix.dtype
    )
    arguments, result = (*arrays(y), planes, matrix, size), x.numpy()
    _over_bands(y, lambda thread, bands: loops.adjoint(bands, *arguments, lines[thread], result))
    return x


def filter_gradient(x: Tensor, filters: Tensor, y: Tensor) -> Tensor:
    operands = *_padded(x, filters.shape[-1]), *arrays(y)
    sums = np.zeros((worthwhile_threads(y.numel()), *filters.shape, LANES), operands[0].dtype)
    _over_bands(y, lambda i, bands: loops.filter_gradient(bands, *operands, sums[i].reshape(-1)))
    return torch.from_numpy(sums).sum((0, -1))


def _over_entries(loop: Callable[..., None], *tensors: Tensor) -> None:
    flat, size = [array.reshape(-1) for array in arrays(*tensors)], tensors[0].numel()
    in_parallel(lambda _, part: loop(*(a[part] for a in flat)), size, worthwhile_threads(size))


def _over_bands(y: Tensor, task: Callable[[int, Array], None]) -> None:
    threads, height = worthwhile_threads(y.numel()), y.shape[2]
    cuts = 1 if len(y) % threads == 0 else threads
    edges = [(height * i // cuts, height * (i + 1) // cuts) for i in range(cuts)]
    bands = np.array([(sample, *edge) for sample in range(len(y)) for edge in edges])
    in_parallel(lambda thread, part: task(thread, bands[part]), len(bands), threads)


def _padded(x: Tensor, size: int) -> tuple[Array, Array]:
    """`x` with a zero border, and the offset in it of each entry of a filter."""
    (padded,) = arrays(F.pad(x, (size // 2,) * 4))
    channel, row, column = np.indices((x.shape[1], size, size)).reshape(3, -1)
    return padded, (channel * padded.shape[2] + row) * padded.shape[3] + column


def _blocked(matrix: Tensor) -> Array:
    padded = F.pad(matrix, (0, 0, 0, -len(matrix) % loops.BLOCK))
    return arrays(padded.unflatten(0, (-1, loops.BLOCK)).mT)[0]
