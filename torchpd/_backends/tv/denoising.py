"""TV denoising, with all the iterations of a run in one registered operator.

`torch.compile` keeps the operator whole. Its backward pass runs the iterations again.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpd._backends.families import kernels, takes_kernels
from torchpd._backends.tv import reference
from torchpd._backends.tv.reference import Tensors
from torchpd._backends.tv.structure import (
    is_on_real_images,
    map_count,
    objection_to_tv,
    table_of,
    weight_planes,
)
from torchpd._core.batch import Pair
from torchpd._core.tree import needs_gradient
from torchpd._engine.stepping import Backend, Iterate, Job
from torchpd.functions._denoising import SquaredDistance, TangentProjection
from torchpd.functions._norms import GroupNorm


class Denoising(Backend):
    """For `½‖x − z‖² + Σ weight·|∇x|` on real images, with the same steps for all samples."""

    def __init__(self, family: str) -> None:
        self.family = family

    def objection(self, job: Job) -> str | None:
        (x, y), problem = job.iterate.point, job.problem
        if objection := objection_to_tv(job, or_tangent=True):
            return objection
        if type(problem.g) is not SquaredDistance or not is_on_real_images(job):
            return "whole runs denoise real images (B, C, H, W)"
        if any(step.numel() > 1 for step in job.schedule[0].values()) or not takes_kernels(x):
            return "whole runs take ordinary tensors, and the same steps for all samples"
        is_tangent = isinstance(problem.h, TangentProjection)
        if needs_gradient((y, x, problem) if is_tangent else y):
            return "whole runs give no gradient to the dual start, or through a tangent"
        return None

    def run(self, job: Job) -> Iterate:
        (x, y), g, h = job.iterate.point, job.problem.g, job.problem.h
        assert isinstance(g, SquaredDistance) and isinstance(g.target, Tensor)
        if isinstance(h, TangentProjection):
            weight = weight_planes(h.as_maps(), x, 3)
        else:
            assert isinstance(h, GroupNorm)
            weight = weight_planes(h._per_group("weight", y), x, map_count(h))
        tau, others = table_of(job)[:, 0].split([1, 4], 1)
        steps = torch.cat([tau / (1 + tau), others], 1)
        z, start = (image.flatten(0, 1)[:, None] for image in (g.target.expand_as(x), x))
        new_x, new_y = self.iterated(z, weight, steps, start, y.flatten(0, 1))
        return Iterate({"x": new_x.view(x.shape), "y": new_y.view(y.shape)})

    def iterated(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        return denoised(z, weight, steps, x, y, self.family)


def denoised(z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor, family: str) -> Pair:
    """`reference.denoise` on the kernels of a `family`. The start `y` gets no gradient."""
    kept = 0
    if not torch.compiler.is_compiling() and needs_gradient((z, weight, steps, x)):
        kept = kernels(f"tv.{family}.planes").checkpoint_count(z, len(steps))
    x, y, *_ = denoise(z, weight, steps, x, y, family, kept)
    return x, y


@torch.library.custom_op("torchpd::tv_denoise", mutates_args=())
def denoise(
    z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor, family: str, kept: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The last `x` and `y`, and `kept` checkpoints of each for the backward pass."""
    checkpoints = x.new_empty(kept, *x.shape), y.new_empty(kept, *y.shape)
    x, y = kernels(f"tv.{family}.planes").denoise(z, weight, steps, (x, y), checkpoints)
    return x, y, *checkpoints


@torch.library.custom_op("torchpd::tv_denoise_backward", mutates_args=())
def denoise_backward(
    to_x: Tensor,
    to_y: Tensor,
    z: Tensor,
    weight: Tensor,
    steps: Tensor,
    x: Tensor,
    y: Tensor,
    xs: Tensor,
    ys: Tensor,
    family: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of `z`, `weight`, `steps` and `x`, given the checkpoints `xs` and `ys`."""
    planes = kernels(f"tv.{family}.planes")
    return planes.denoise_backward(z, weight, steps, (x, y), (xs, ys), (to_x, to_y))


@denoise.register_fake
def _states_like(
    z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor, family: str, kept: int
) -> Tensors:
    return tuple(t.new_empty(*count, *t.shape) for count in ((), (kept,)) for t in (x, y))


@denoise_backward.register_fake
def _gradients_like(*inputs: Tensor) -> Tensors:
    return tuple(tensor.new_empty(tensor.shape) for tensor in inputs[2:6])


def _save(ctx: Any, inputs: Tensors, output: Tensors) -> None:
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:5], *output[2:])
    ctx.family = inputs[5]


def _backward(ctx: Any, *to_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    to_state = (
        start.new_zeros(start.shape) if given is None else given
        for given, start in zip(to_outputs[:2], saved[3:5], strict=True)
    )
    return *denoise_backward(*to_state, *saved, ctx.family), None, None, None


def _save_for_second(ctx: Any, inputs: Tensors, output: Tensors) -> None:
    ctx.save_for_backward(*inputs[:7])


def _second_backward(ctx: Any, *to_gradients: Tensor) -> tuple[Tensor | None, ...]:
    *saved, y = ctx.saved_tensors

    def gradients(to_x: Tensor, to_y: Tensor, *inputs: Tensor) -> Tensors:
        return torch.func.vjp(partial(reference.denoise, y=y), *inputs)[1]((to_x, to_y))

    return *torch.func.vjp(gradients, *saved)[1](to_gradients), None, None, None, None


denoise.register_autograd(_backward, setup_context=_save)
denoise_backward.register_autograd(_second_backward, setup_context=_save_for_second)
