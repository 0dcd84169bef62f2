"""TV with any data term: all between two of that term's calls is one kernel, the link.

With `K` the differences, `x̄` the data term's prox at `v`, and the steps `(σ, α, cx, cy, τ)`:

    ȳ = project(y + σK(x̄ + α(x̄ − x))),      y⁺ = ȳ + cy·K(x̄ − x),
    x⁺ = x̄ − cx·K*(ȳ − y),                  v⁺ = x⁺ + τ(z − K*y⁺).

Kernels take `x`, `x̄` and `z` as flat real planes `(P, n)`, `y` as `(P, D, n)`, weights as
`(P, 1 or D, 1 or n)` and steps as `(P, 5)`. A complex pixel is two entries in a row.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._backends.resolvents import SplitProx, split_prox, split_slope
from torchpd._core.batch import Pair, per_sample
from torchpd._core.tracing import plain
from torchpd._engine.stepping import Backend, Iterate, Loop, in_turn
from torchpd._problem import BoundProblem
from torchpd.functions._base import Function
from torchpd.functions._norms import L1, L21, GroupNorm
from torchpd.functions._projections import onto_balls
from torchpd.methods._base import Method, Steps
from torchpd.methods._gafba import GAFBA, is_gafba, step_table
from torchpd.operators._differences import Gradient

Tensors = tuple[Tensor, ...]


class Grid(NamedTuple):
    """`(Kx)[d, i] = edges[d, i]·(x[i + strides[d]] − x[i])`, with `edges` zero at the border."""

    edges: Tensor
    strides: tuple[int, ...]
    isotropic: bool

    @classmethod
    def of(cls, x: Tensor, gains: Sequence[float], isotropic: bool) -> "Grid":
        shape = (*x.shape[2:], 1 + x.is_complex())
        edges = x.real.new_zeros(len(gains), *shape)
        for axis, gain in enumerate(gains):
            edges[axis].narrow(axis, 0, shape[axis] - 1).fill_(gain)
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(gains)))
        return cls(edges.flatten(1), strides, isotropic)


class Linking(Backend):
    """Runs G-AFBA on TV in links, to a state that holds the answer alone."""

    def link(self, grid: Grid, *inputs: Tensor) -> Tensors:
        """`(x⁺, y⁺, v⁺)` from `(x, y, x̄, z, weight, steps)`."""
        raise NotImplementedError

    def link_back(self, grid: Grid, *inputs: Tensor) -> Tensors:
        """The gradients of `x`, `y`, `x̄`, the weight and the steps. `inputs` are those of `link`,
        then the gradients of its results."""
        raise NotImplementedError

    def norm(self, h: Function, y: Tensor) -> Function:
        """`h`, or one with a faster dual prox, for the runs that no link fits."""
        return h

    def run(
        self,
        method: Method,
        problem: BoundProblem,
        iterate: Iterate,
        schedule: Sequence[Steps],
        loop: Loop = in_turn,
    ) -> Iterate:
        x, y = iterate.point
        if not (is_gafba(method) and iterate.ergodic is None and _is_tv(problem, x, y)):
            faster = problem._replace(K=self.operator(problem.K), h=self.norm(problem.h, y))
            return super().run(method, faster, iterate, schedule, loop)
        table, data = _table(method, schedule), split_prox(problem.g, x)
        x, y = self.linked(problem, data, (x, y), table, loop)
        return Iterate({"x": x, "y": y})

    def linked(
        self, problem: BoundProblem, data: SplitProx, start: Pair, table: Tensor, loop: Loop
    ) -> Pair:
        """The state after a link for each row of `table`, a `step_table`."""
        (x, y), K, h = start, problem.K, problem.h
        assert isinstance(K, Gradient) and isinstance(h, GroupNorm)
        grid = Grid.of(x, [gain for _, gain in K._directions(x.ndim)], not h.is_entrywise)
        slope = None if problem.f is None else split_slope(problem.f, x)
        pull = data.z if slope is None else data.z + slope.z
        weight, z = _weights(h, y, grid), _planes(pull).contiguous()
        link = functools.partial(Link.apply, self) if plain(x) else link_in_torch

        def step(iterate: Iterate, row: Tensors) -> Iterate:
            (tau, c, steps), state = row, iterate.state
            v = _shaped(state["v"], x)
            if slope is not None:
                v = v + (tau * -slope.weight) * slope.rest(_shaped(state["x"], x))
            x_bar = _planes(data.prox(v, tau, c))
            found = link(grid, state["x"], state["y"], x_bar, z, weight, steps)
            return Iterate(dict(zip("xyv", found, strict=True)))

        taus = table[:, :, 0].reshape(*table.shape[:2], *(1,) * (x.ndim - 1))
        own = by_plane(torch.cat([table[:, :, 1:], table[:, :, :1].roll(-1, 0)], 2), x)
        rows = list(zip(taus, taus * per_sample(data.weight, x), own, strict=True))
        v, duals = x + taus[0] * (pull - K.adjoint(y)), _planes(y).unflatten(1, (y.shape[2], -1))
        state = loop(step, Iterate({"x": _planes(x), "y": duals, "v": _planes(v)}), rows).state
        return _shaped(state["x"], x), _shaped(state["y"], y)


def by_plane(table: Tensor, x: Tensor) -> Tensor:
    """From `(count, 1 or B, 5)` to `(count, P, 5)`."""
    return table[:, :, None].expand(-1, *x.shape[:2], -1).flatten(1, 2)


def weight_maps(h: GroupNorm, y: Tensor) -> Tensor:
    """The weight of every group of `y`."""
    shape = [1 if axis in h._axes(y) else size for axis, size in enumerate(y.shape)]
    return h._per_group("weight", y).expand(shape).contiguous()


def _is_tv(problem: BoundProblem, x: Tensor, y: Tensor) -> bool:
    K, h = problem.K, problem.h
    if type(K) is not Gradient or K.dim is not None or not (plain(x) and x.numel()):
        return False
    return type(h) is L1 or (type(h) is L21 and h._axes(y) == (2,))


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


def _table(method: GAFBA, schedule: Sequence[Steps]) -> Tensor:
    head = list(itertools.dropwhile(lambda steps: steps is schedule[-1], reversed(schedule)))
    distinct = schedule[: len(head) + 1]
    stacked = {name: torch.stack([steps[name] for steps in distinct]) for name in distinct[0]}
    return step_table(method, stacked, len(schedule))


class Link(torch.autograd.Function):
    """`backend.link`, with gradients of any order."""

    @staticmethod
    def forward(ctx: Any, backend: Linking, grid: Grid, *inputs: Tensor) -> Tensors:
        ctx.backend, ctx.grid = backend, grid
        ctx.save_for_backward(*inputs)
        return backend.link(grid, *inputs)

    @staticmethod
    def backward(ctx: Any, *to_results: Tensor) -> Any:
        grid, inputs = ctx.grid, ctx.saved_tensors
        if torch.is_grad_enabled() or not all(map(plain, to_results)):
            pull_back = torch.func.vjp(lambda *given: link_in_torch(grid, *given), *inputs)[1]
            return None, None, *pull_back(to_results)
        *to_state, to_weight, to_steps = ctx.backend.link_back(grid, *inputs, *to_results)
        to_z = inputs[5][:, 4:] * to_results[2] if ctx.needs_input_grad[5] else None
        return None, None, *to_state, to_z, to_weight, to_steps


def link_in_torch(
    grid: Grid, x: Tensor, y: Tensor, x_bar: Tensor, z: Tensor, weight: Tensor, steps: Tensor
) -> Tensors:
    """`Linking.link` in torch operations: what kernels must give, and their derivatives."""

    def K(v: Tensor) -> Tensor:
        return grid.edges * torch.stack([v.roll(-stride, 1) - v for stride in grid.strides], 1)

    def adjoint(q: Tensor) -> Tensor:
        parts = zip((grid.edges * q).unbind(1), grid.strides, strict=True)
        return torch.stack([part.roll(stride, 1) - part for part, stride in parts]).sum(0)

    (sigma, alpha, cx, cy, tau), unit = steps.split(1, 1), grid.strides[-1]
    u = (y + K(sigma * (x_bar + alpha * (x_bar - x)))).unflatten(2, (-1, unit))
    radius = weight.expand(-1, -1, y.shape[2]).unflatten(2, (-1, unit))
    y_bar = onto_balls(u, radius, (1,) * grid.isotropic + (3,) * (unit - 1)).flatten(2)
    new_x, new_y = x_bar - cx * adjoint(y_bar - y), y_bar + K(cy * (x_bar - x))
    return new_x, new_y, new_x + tau * (z - adjoint(new_y))
