"""Lays out small planes for `patch_loops`, and shares them among threads."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, Arrays, arrays
from torchpd._backends.cpu.simd import LANES
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.tv.cpu.fourier import work_size
from torchpd._backends.tv.cpu.patch_loops import advance_patches, pull_back_patches
from torchpd._backends.tv.cpu.rows import GRADIENTS, STATE
from torchpd._backends.tv.cpu.scratch import Arena
from torchpd._backends.tv.data_terms import Gain
from torchpd._backends.tv.structure import by_plane, weight_planes
from torchpd._core.batch import smallest_square

TAPE_BYTES = 16 << 20  # tuned: for the states of one thread's planes
LONGEST_BLOCK = 25  # tuned: iterations in one call


class PatchKernels(NamedTuple):
    """`A*A` for each plane, as `patch_loops` takes it, and the data's `weight` `(P,)`."""

    weight: Array
    power: Array
    is_spectral: bool
    group: int  # planes that go through the FFT together
    maps: int  # of weights: 1 for isotropic TV, and 2 for anisotropic

    @classmethod
    def of(
        cls, x: Tensor, gain: Gain, weight: Tensor, shares_steps: bool, maps: int
    ) -> "PatchKernels":
        power, planes = gain.power.to(x.dtype), x.shape[0] * x.shape[1]
        alike = x.shape[1] % 2 == 0 or (shares_steps and len(weight) == len(power) == 1)
        pairs = gain.is_spectral and alike and planes >= 2 * torch.get_num_threads()
        if gain.is_spectral:
            power = F.pad(power.mT, (0, -x.shape[2] % LANES))
        if not gain.is_spectral or len(power) > 1:
            size = power.shape[2:] if gain.is_spectral else x.shape[2:]
            power = power.expand(*x.shape[:2], *size).flatten(0, 1)[:, None]
        weights = weight[:, None].expand(x.shape[:2]).flatten()
        first, second = arrays(weights, power)
        return cls(first, second, gain.is_spectral, 1 + pairs, maps)

    def block(self, x: Tensor) -> int:
        """Iterations for one call, whose backward pass holds all their states."""
        state = self.group * STATE * x.shape[2] * (x.shape[3] + LANES) * x.element_size()
        return min(LONGEST_BLOCK, max(2, TAPE_BYTES // state))

    def advance(self, keeps: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        """From `x, y, z`, the weight and the steps: `x`, `y`, and the moves if it `keeps` them."""
        x, y, _, _, table = inputs
        result, width = (x.new_empty(x.shape), y.new_empty(y.shape)), x.shape[3]
        width += -width % LANES
        moves = x.new_empty(x.shape[0] * x.shape[1], len(table), x.shape[2], width * keeps)
        planes = _as_planes(*result)
        self._share(advance_patches, 1, (*inputs, moves), lambda _: planes)
        return *result, moves

    def pull_back(
        self, to_x: Tensor, to_y: Tensor, moves: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        """The gradients of the `inputs` of `advance`."""
        x, y, _, weight, table = inputs
        maps = x.new_zeros(*x.shape[:2], self.maps, *x.shape[2:])
        totals = x.new_empty(x.shape), y.new_empty(y.shape), x.new_zeros(x.shape), maps
        to_steps = x.new_zeros(x.shape[0] * x.shape[1], len(table), 5 * LANES)
        shared = _as_planes(to_x, to_y), _as_planes(*totals)

        def back(arena: Arena) -> tuple[Arrays, Arrays, Arrays, Array]:
            gradients = [arena.empty(x.shape[2], GRADIENTS, arena.pitch) for _ in range(self.group)]
            return *shared, (gradients[0], gradients[-1]), to_steps.numpy()

        self._share(pull_back_patches, len(table), (*inputs, moves), back)
        to_table = to_steps.view(*x.shape[:2], -1, 5, LANES).sum((1, 4)).transpose(0, 1)
        to_table[:, :, 0] /= table[:, :, 0]
        return *totals[:3], maps.sum_to_size(weight.shape), to_table.sum_to_size(table.shape)

    def _share(
        self,
        kernel: Callable[..., None],
        states: int,
        inputs: tuple[Tensor, ...],
        outputs: Callable[[Arena], object],
    ) -> None:
        """Run `kernel` with room for `states` of each plane. A thread makes its own `outputs`."""
        (x, y, z), image, dtype = _as_planes(*inputs[:3]), inputs[0], inputs[0].dtype
        maps, table = weight_planes(inputs[3], image, self.maps), by_plane(inputs[4], image)
        weight, steps, moves = arrays(maps, table.transpose(0, 1), inputs[5])
        (planes, _, height, width), groups = x.shape, math.ceil(len(x) / self.group)
        problem = self.maps - 1, z, weight, x.dtype.type(smallest_square(dtype))
        tiles = np.array([(plane, *(0, height, 0, width) * 2) for plane in range(planes)])
        threads = min(groups, worthwhile_threads(x.size * steps.shape[1]))
        arena, plans, own = Arena(x.dtype, width), (_plan(height, dtype), _plan(width, dtype)), []
        for _ in range(threads):
            scratch = [arena.scratch(height, states * height, 1) for _ in range(self.group)]
            work = arena.empty(work_size(height, width) * self.is_spectral)
            own.append(((scratch[0], scratch[-1]), work, outputs(arena)))

        def task(thread: int, part: slice) -> None:
            scratch, work, results = own[thread]
            work[:], system = 0, (self.weight, self.power, plans, work, moves)
            for first in range(0, planes, self.group)[part]:
                some = tiles[first:][: self.group]
                kernel(some, scratch, problem, steps[first], (x, y), system, results)

        in_parallel(task, groups, threads)


def _as_planes(*images: Tensor) -> tuple[Array, ...]:
    """Each `(B, C, ..., H, W)` as `(P, fields, H, W)`."""
    return tuple(a.reshape(a.shape[0] * a.shape[1], -1, *a.shape[-2:]) for a in arrays(*images))


@functools.lru_cache(32)
def _plan(size: int, dtype: torch.dtype) -> tuple[Array, Array]:
    """The radices of an FFT, with any 2 last, and its roots of unity."""
    radices, rest = [], size
    for radix in (4, *range(3, size + 1, 2), 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    roots = np.exp(-2j * np.pi * np.arange(size) / size).view(float).reshape(size, 2)
    return np.array(radices or [1]), arrays(torch.from_numpy(roots).to(dtype))[0]
