"""TV with any data term. Torch operations run that term, and one kernel the rest of a step."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpd._backends.families import kernels
from torchpd._backends.tv import reference
from torchpd._backends.tv.data_terms import SplitProx, split_gradient, split_prox
from torchpd._backends.tv.reference import Grid, Tensors
from torchpd._backends.tv.structure import by_plane, objection_to_tv, table_of
from torchpd._core.batch import Pair, per_sample
from torchpd._core.tracing import plain
from torchpd._engine.stepping import Backend, Iterate, Job, Loop
from torchpd._problem import BoundProblem
from torchpd.functions._norms import GroupNorm
from torchpd.operators._differences import Gradient


class FusedSteps(Backend):
    """For signals, images and volumes, real or complex."""

    def __init__(self, family: str) -> None:
        self.family = family

    def objection(self, job: Job) -> str | None:
        if not plain(job.iterate.point[0]):
            return "fused steps cannot be traced"
        return objection_to_tv(job)

    def run(self, job: Job) -> Iterate:
        start = job.iterate.point
        data = split_prox(job.problem.g, start[0])
        x, y = run_steps(self.family, job.problem, data, start, table_of(job), job.loop)
        return Iterate({"x": x, "y": y})


def run_steps(
    family: str, problem: BoundProblem, data: SplitProx, start: Pair, table: Tensor, loop: Loop
) -> Pair:
    """`(x, y)` after a step for each row of `table`, a `step_table`."""
    (x, y), K, h = start, problem.K, problem.h
    assert isinstance(K, Gradient) and isinstance(h, GroupNorm)
    grid = Grid.of(x, [gain for _, gain in K._directions(x.ndim)], not h.is_entrywise)
    smooth = None if problem.f is None else split_gradient(problem.f, x)
    pull = data.z if smooth is None else data.z + smooth.z
    weight, z = _weights(h, y, grid), _planes(pull).contiguous()
    fused = partial(FusedStep.apply, family) if plain(x) else reference.step

    def step(iterate: Iterate, row: Tensors) -> Iterate:
        (tau, c, steps), state = row, iterate.state
        v = _shaped(state["v"], x)
        if smooth is not None:
            v = v + (tau * -smooth.weight) * smooth.rest(_shaped(state["x"], x))
        x_bar = _planes(data.prox(v, tau, c))
        found = fused(grid, state["x"], state["y"], x_bar, z, weight, steps)
        return Iterate(dict(zip("xyv", found, strict=True)))

    taus = table[:, :, 0].reshape(*table.shape[:2], *(1,) * (x.ndim - 1))
    # A kernel ends where the next prox begins, so it takes the next iteration's τ.
    shifted = by_plane(torch.cat([table[:, :, 1:], table[:, :, :1].roll(-1, 0)], 2), x)
    rows = list(zip(taus, taus * per_sample(data.weight, x), shifted, strict=True))
    v, duals = x + taus[0] * (pull - K.adjoint(y)), _planes(y).unflatten(1, (y.shape[2], -1))
    state = loop(step, Iterate({"x": _planes(x), "y": duals, "v": _planes(v)}), rows).state
    return _shaped(state["x"], x), _shaped(state["y"], y)


class FusedStep(torch.autograd.Function):
    """`reference.step` on the kernels of a `family`, with gradients of any order."""

    @staticmethod
    def forward(ctx: Any, family: str, grid: Grid, *inputs: Tensor) -> Tensors:
        ctx.kernels, ctx.grid = kernels(f"tv.{family}.steps"), grid
        ctx.save_for_backward(*inputs)
        return ctx.kernels.step(grid, *inputs)

    @staticmethod
    def backward(ctx: Any, *to_results: Tensor) -> tuple[Tensor | None, ...]:
        grid, inputs = ctx.grid, ctx.saved_tensors
        if torch.is_grad_enabled() or not all(map(plain, to_results)):
            pull_back = torch.func.vjp(partial(reference.step, grid), *inputs)[1]
            return None, None, *pull_back(to_results)
        *to_state, to_weight, to_steps = ctx.kernels.step_backward(grid, *inputs, *to_results)
        to_z = inputs[5][:, 4:] * to_results[2] if ctx.needs_input_grad[5] else None
        return None, None, *to_state, to_z, to_weight, to_steps


def _planes(x: Tensor) -> Tensor:
    real = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return real.reshape(x.shape[0] * x.shape[1], -1)


def _shaped(planes: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.view_as_complex(planes.view(*like.shape, 2))
    return planes.view(like.shape)


def _weights(h: GroupNorm, y: Tensor, grid: Grid) -> Tensor:
    weight, maps = h._per_group("weight", y)[..., None], 1 if grid.isotropic else y.shape[2]
    size = (*y.shape[3:], grid.strides[-1]) if math.prod(weight.shape[3:]) > 1 else weight.shape[3:]
    return weight.expand(*y.shape[:2], maps, *size).flatten(3).flatten(0, 1).contiguous()
