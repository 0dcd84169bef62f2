"""TV iterations on whole planes: cuts a run into launches, and recomputes it for the gradient."""

import math
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from torchpd._backends.gpu import on_device_of
from torchpd._backends.tv.gpu import tiles
from torchpd._core.batch import Pair, smallest_square


class Tiling(NamedTuple):
    """Sizes that leave no register spilt on sm80, sm90 and gfx942."""

    rows: int
    columns: int
    iterations: int  # in one launch
    halo: int
    threads: int

    def constants(self, mode: int) -> dict[str, int]:
        return {"MODE": mode, "ROWS": self.rows, "COLUMNS": self.columns, "HALO": self.halo}

    def options(self, is_amd: bool) -> dict[str, int]:
        """Without `maxnreg`, NVIDIA's assembler spills to stay at fewer registers."""
        return (
            {"num_warps": self.threads // 64}
            if is_amd
            else {"num_warps": self.threads // 32, "maxnreg": 255}
        )

    def programs(self, planes: int, height: int, width: int) -> int:
        down, across = self.rows - 2 * self.halo, self.columns - 2 * self.halo
        return planes * math.ceil(height / down) * math.ceil(width / across)


# Tuned against spills, by the bytes of an entry.
FORWARD = {4: Tiling(32, 64, 6, 7, 256), 8: Tiling(32, 32, 6, 7, 256)}
BACKWARD = {4: Tiling(32, 32, 4, 5, 256), 8: Tiling(16, 32, 3, 4, 256)}
TAPED = 12  # derived: a multiple of the iterations of every launch
BRANCHES = 4  # tuned: more would recompute less, and hold more states


def denoise(z: Tensor, weight: Tensor, steps: Tensor, start: Pair, checkpoints: Pair) -> Pair:
    """`reference.denoise`."""
    state = Planes(z, weight, steps).advance(torch.cat(start, 1).contiguous(), 0, len(steps))
    x, y = (part.clone(memory_format=torch.contiguous_format) for part in state.split([1, 2], 1))
    return x, y


def denoise_backward(
    z: Tensor, weight: Tensor, steps: Tensor, start: Pair, checkpoints: Pair, to_state: Pair
) -> tuple[Tensor, ...]:
    """The gradients of `z`, `weight`, `steps` and the start's `x`."""
    states = (torch.cat(pair, 1).contiguous() for pair in (start, to_state))
    to_z, to_weight, to_steps, to_x = Planes(z, weight, steps).pull_back(*states)
    return to_z, to_weight.sum_to_size(weight.shape), to_steps, to_x


def checkpoint_count(z: Tensor, iterations: int) -> int:
    """None are kept: the backward pass makes its own."""
    return 0


class Planes:
    """The problem for images `z` `(P, 1, H, W)`, whose number of weight maps gives the mode."""

    def __init__(self, z: Tensor, weight: Tensor, steps: Tensor) -> None:
        floor = z.new_full((1,), smallest_square(z.dtype))
        self.z, self.weight, self.steps = (t.contiguous() for t in (z, weight, steps))
        self.floor, self.mode = floor, weight.shape[1] - 1
        self.sizes = *z.shape[2:], weight.shape[2] * weight.shape[3]
        self.forward, self.backward = FORWARD[z.element_size()], BACKWARD[z.element_size()]

    def advance(self, state: Tensor, first: int, last: int) -> Tensor:
        """The state after the iterations from `first` up to `last`."""
        for k in range(first, last, self.forward.iterations):
            state, before = torch.empty_like(state), state
            self._advance(before, state, k, min(self.forward.iterations, last - k), 0)
        return state

    def pull_back(self, start: Tensor, to_state: Tensor) -> tuple[Tensor, ...]:
        """The gradients of `z`, of the weights as whole maps, of the steps and of the first `x`."""
        z, count = self.z, len(self.steps)
        programs = self.backward.programs(len(z), *self.sizes[:2])
        to_weight = z.new_zeros(len(z), self.mode + 1, *z.shape[2:])
        totals = torch.zeros_like(z), to_weight, z.new_empty(count, programs, 5)
        tape = z.new_empty(min(TAPED, count), *to_state.shape)
        to_start = self._undo(start, 0, count, to_state, tape, totals)
        to_x = to_start[:, :1].clone(memory_format=torch.contiguous_format)
        return totals[0], to_weight, totals[2].sum(1), to_x

    def _undo(
        self,
        state: Tensor,
        first: int,
        last: int,
        gradient: Tensor,
        tape: Tensor,
        totals: tuple[Tensor, ...],
    ) -> Tensor:
        """A long run is cut in `BRANCHES` again and again, so few states are held at once."""
        if last - first > TAPED:
            length = TAPED * math.ceil((last - first) / (TAPED * BRANCHES))
            starts = [(first, state)]
            for k in range(first + length, last, length):
                starts.append((k, self.advance(starts[-1][1], k - length, k)))
            while starts:
                k, state = starts.pop()
                gradient = self._undo(state, k, min(k + length, last), gradient, tape, totals)
            return gradient
        tape[0], stride = state, state.numel()
        for k in range(first, last - 1, self.forward.iterations):
            count = min(self.forward.iterations, last - 1 - k)
            self._advance(tape[k - first], tape[k - first + 1], k, count, stride)
        for k in reversed(range(first, last, self.backward.iterations)):
            count, later = min(self.backward.iterations, last - k), gradient
            gradient = torch.empty_like(later)
            outputs = gradient, *totals[:2], totals[2][k]
            self._launch(
                tiles.pull_back, self.backward, k, (tape[k - first], later, *outputs), count, stride
            )
        return gradient

    def _advance(self, state: Tensor, result: Tensor, first: int, count: int, stride: int) -> None:
        self._launch(tiles.advance, self.forward, first, (state, result), count, stride)

    def _launch(
        self,
        kernel: triton.JITFunction,
        tiling: Tiling,
        first: int,
        tensors: tuple[Tensor, ...],
        count: int,
        stride: int,
    ) -> None:
        grid = (tiling.programs(len(self.z), *self.sizes[:2]),)
        problem = self.z, self.weight, self.steps[first], self.floor
        constants = tiling.constants(self.mode) | tiling.options(torch.version.hip is not None)
        with on_device_of(self.z):
            kernel[grid](*problem, *tensors, count, *self.sizes, stride, **constants)
