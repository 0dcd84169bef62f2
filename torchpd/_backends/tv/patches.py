"""TV with a mask or a circular blur, on real images so small that whole runs stay in the cache."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpd._backends.families import CPU, kernels
from torchpd._backends.tv.data_terms import normal_gain, split_prox
from torchpd._backends.tv.fused_steps import FusedSteps, run_steps
from torchpd._backends.tv.structure import is_on_real_images, map_count, table_of
from torchpd._core.batch import Pair
from torchpd._core.tracing import plain
from torchpd._engine.stepping import Iterate, Job, in_turn
from torchpd.functions._norms import GroupNorm

if TYPE_CHECKING:
    from torchpd._backends.tv.cpu.patches import PatchKernels

MOST_PIXELS = 320 * 320  # tuned: a larger plane leaves the cache
LARGEST_RADIX = 13  # tuned: with a larger prime factor, PyTorch's FFT is faster


class Patches(FusedSteps):
    """Runs the data term's prox inside the kernel too, a block of iterations at a time."""

    def __init__(self) -> None:
        super().__init__(CPU)

    def objection(self, job: Job) -> str | None:
        if objection := super().objection(job):
            return objection
        x = job.iterate.point[0]
        is_small = is_on_real_images(job) and x.shape[2] * x.shape[3] <= MOST_PIXELS
        if not is_small or (gain := normal_gain(job.problem.g, x)) is None:
            return "patches are small real images under a fixed mask or circular blur"
        if gain.is_spectral and not all(map(_has_small_factors, x.shape[2:])):
            return "the FFT of a patch takes sides with small prime factors"
        return None

    def run(self, job: Job) -> Iterate:
        (x, y), problem, h = job.iterate.point, job.problem, job.problem.h
        assert isinstance(h, GroupNorm)
        data, table = split_prox(problem.g, x), table_of(job)
        patches: PatchKernels = kernels("tv.cpu.patches").PatchKernels.of(
            x, normal_gain(problem.g, x), data.weight, table.shape[1] == 1, map_count(h)
        )

        def stepwise(x: Tensor, y: Tensor, z: Tensor, weight: Tensor, table: Tensor) -> Pair:
            terms = problem._replace(h=h._replace(weight=weight))
            return run_steps(CPU, terms, data._replace(z=z), (x, y), table, in_turn)

        def advance(iterate: Iterate, block: Tensor) -> Iterate:
            inputs = *iterate.point, data.z, h._per_group("weight", y), block
            state = _Block.apply(patches, stepwise, torch.is_grad_enabled(), *inputs)
            return Iterate(dict(zip("xy", state, strict=True)))

        return job.loop(advance, Iterate({"x": x, "y": y}), table.split(patches.block(x)))


def _has_small_factors(side: int) -> bool:
    for factor in range(2, LARGEST_RADIX + 1):
        while side % factor == 0:
            side //= factor
    return side == 1


class _Block(torch.autograd.Function):
    """A block of iterations. `stepwise` gives the same, with batched and second derivatives."""

    @staticmethod
    def forward(
        ctx: Any,
        patches: "PatchKernels",
        stepwise: Callable[..., Pair],
        keeps_moves: bool,
        *inputs: Tensor,
    ) -> Pair:
        ctx.patches, ctx.stepwise = patches, stepwise
        x, y, moves = patches.advance(keeps_moves, *inputs)
        ctx.save_for_backward(moves, *inputs)
        return x, y

    @staticmethod
    def backward(ctx: Any, *to_state: Tensor) -> tuple[Tensor | None, ...]:
        moves, *saved = ctx.saved_tensors
        if not torch.is_grad_enabled() and all(map(plain, to_state)):
            return None, None, None, *ctx.patches.pull_back(*to_state, moves, *saved)
        return None, None, None, *torch.func.vjp(ctx.stepwise, *saved)[1](to_state)
