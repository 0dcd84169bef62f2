"""TV denoising before its kernels are compiled: torch operations that keep no graph, as they do."""

from typing import Any

import torch
from torch import Tensor

from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.families import CPU
from torchpd._backends.tv import reference
from torchpd._backends.tv.denoising import Denoising, denoise_backward
from torchpd._core.batch import Pair
from torchpd._engine.stepping import Job
from torchpd.functions._denoising import TangentProjection

LOOPS = "tv.cpu.tiles"
# Tuned, in seconds: an iteration in torch operations, and one pixel of it. A pixel that autograd
# records costs far more, and is charged so that the graph stays near a gigabyte.
ITERATION, PIXEL, RECORDED_PIXEL = 2e-4, 2e-8, 3e-7


def eager_seconds(pixels: int, iterations: int, is_recorded: bool) -> float:
    return iterations * (ITERATION + pixels * (RECORDED_PIXEL if is_recorded else PIXEL))


class RecomputedDenoising(Denoising):
    def __init__(self) -> None:
        super().__init__(CPU)

    def objection(self, job: Job) -> str | None:
        if isinstance(job.problem.h, TangentProjection):
            return "the reference takes no tangent"
        return super().objection(job)

    def iterated(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        return _Recomputed.apply(z, weight, steps, x, y)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Pair:
        ctx.save_for_backward(*inputs)
        return reference.denoise(*inputs)

    @staticmethod
    def backward(ctx: Any, *to_state: Tensor) -> tuple[Tensor | None, ...]:
        *_, steps, x, y = saved = ctx.saved_tensors
        if is_repaid(LOOPS, eager_seconds(x.numel(), len(steps), is_recorded=True)):
            no_checkpoints = x.new_empty(0, *x.shape), y.new_empty(0, *y.shape)
            return *denoise_backward(*to_state, *saved, *no_checkpoints, CPU), None
        is_nested, needed = torch.is_grad_enabled(), ctx.needs_input_grad
        with torch.enable_grad():
            inputs = [t.view_as(t) for t in saved]  # or one that comes from another counts twice
            state = reference.denoise(*inputs)
        wanted = [t for t, is_needed in zip(inputs, needed, strict=True) if is_needed]
        found = iter(torch.autograd.grad(state, wanted, to_state, create_graph=is_nested))
        return tuple(next(found) if is_needed else None for is_needed in needed)
