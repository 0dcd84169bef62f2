"""`reference.step` on the CPU: cuts planes into pieces, and shares them out."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, Arrays, arrays
from torchpd._backends.cpu.simd import LANES
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.tv.cpu import step_loops
from torchpd._backends.tv.cpu.step_loops import step_pieces, step_pieces_back
from torchpd._backends.tv.reference import Grid, Tensors
from torchpd._core.batch import smallest_square

VISITS = 4  # tuned: of a step to a pixel, as `worthwhile_threads` counts work


def step(grid: Grid, *inputs: Tensor) -> Tensors:
    results = _blank_state(*inputs[:2])
    arguments = _grid(grid), _inputs(inputs), _fields(results)
    _over_pieces(grid, inputs[0], lambda pieces: step_pieces(pieces, *arguments))
    return results


def step_backward(grid: Grid, *given: Tensor) -> Tensors:
    """The gradients of `x`, `y`, `x̄`, the weight and the steps. It is `given` the inputs of `step`,
    and then the gradients of its results."""
    x, weight = given[0], given[4]
    results, cuts = (*_blank_state(*given[:2]), torch.empty_like(weight)), _cuts(grid, x)
    sums = x.new_zeros(len(x) * cuts, 5 + weight.shape[1], LANES)
    arguments = _grid(grid), _inputs(given[:6]), _fields(given[6:]), _fields(results), sums.numpy()
    _over_pieces(grid, x, lambda pieces: step_pieces_back(pieces, *arguments))
    totals = sums.view(len(x), cuts, -1, LANES).sum((1, 3))
    return *results[:3], totals[:, 5:, None] if weight.shape[2] == 1 else results[3], totals[:, :5]


def _blank_state(x: Tensor, y: Tensor) -> Tensors:
    return x.new_zeros(x.shape), y.new_empty(y.shape), x.new_zeros(x.shape)


def _fields(tensors: Tensors) -> Arrays:
    return tuple(array if array.ndim == 3 else array[:, None] for array in arrays(*tensors))


def _inputs(inputs: Tensors) -> Arrays:
    return *_fields(inputs[:5]), *arrays(inputs[5])


def _grid(grid: Grid) -> step_loops.Grid:
    edges, maps = grid.edges.numpy()[None], grid.strides[: 1 if grid.isotropic else None]
    return edges, grid.strides, maps, edges.dtype.type(smallest_square(grid.edges.dtype))


def _cuts(grid: Grid, x: Tensor) -> int:
    """Pieces for each plane. One writes into the next, but must not reach the one after that."""
    threads = worthwhile_threads(VISITS * x.numel())
    if len(x) % threads == 0 or len(x) >= 4 * threads:
        return 1
    return max(1, min(2 * threads, x.shape[1] // (grid.strides[0] + 3 * LANES)))


def _over_pieces(grid: Grid, x: Tensor, task: Callable[[Array], None]) -> None:
    threads = worthwhile_threads(VISITS * x.numel())

    def run(wave: Array, thread: int, part: slice) -> None:
        task(wave[part])

    for wave in _waves(*x.shape, _cuts(grid, x)):
        in_parallel(functools.partial(run, wave), len(wave), min(threads, len(wave)))


@functools.lru_cache(64)
def _waves(planes: int, size: int, cuts: int) -> list[Array]:
    """Rows `(plane, first, last, number)`, in two groups within which no pieces are neighbours."""
    ends = [size * k // cuts // LANES * LANES for k in range(cuts)] + [size]
    return [
        np.array([(p, *ends[k : k + 2], p * cuts + k) for p in range(planes) for k in ks])
        for ks in (range(0, cuts, 2), range(1, cuts, 2))
        if ks
    ]
