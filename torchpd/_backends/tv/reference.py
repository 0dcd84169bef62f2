"""G-AFBA on TV in torch operations: what kernels must give, and their higher derivatives.

With `K` the differences and `x̄` the data term's prox at `v`, the rest of an iteration is

    ȳ = project(y + σK(x̄ + α(x̄ − x))),      y⁺ = ȳ + cy·K(x̄ − x),
    x⁺ = x̄ − cx·K*(ȳ − y),                  v⁺ = x⁺ + τ(z − K*y⁺).

`z` is the constant part of the data term's negative gradient, and `τ` the next primal stepsize. The
gains of the corrections are `cx = (1−α)μτ` and `cy = (1−α)(1−μ)σ`. A plane is one channel of one
sample, and there are `P` of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd.functions._projections import onto_balls

Tensors = tuple[Tensor, ...]


class Grid(NamedTuple):
    """The differences of flat real planes `(P, n)`, in which a complex pixel is two entries.

    `(Kx)[d, i] = edges[d, i]·(x[i + strides[d]] − x[i])`, with `edges` zero at the border.
    """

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

    def differences(self, x: Tensor) -> Tensor:
        return self.edges * torch.stack([x.roll(-stride, 1) - x for stride in self.strides], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip((self.edges * y).unbind(1), self.strides, strict=True)
        return torch.stack([part.roll(stride, 1) - part for part, stride in parts]).sum(0)


def step(
    grid: Grid, x: Tensor, y: Tensor, x_bar: Tensor, z: Tensor, weight: Tensor, steps: Tensor
) -> Tensors:
    """`(x⁺, y⁺, v⁺)`, for `x`, `x̄` and `z` of `(P, n)` and `y` of `(P, D, n)`.

    `weight` is `(P, 1 or D, 1 or n)`, and the rows of `steps` `(P, 5)` are `(σ, α, cx, cy, τ)`.
    """
    (sigma, alpha, cx, cy, tau), per_pixel = steps.split(1, 1), grid.strides[-1]
    u = y + grid.differences(sigma * (x_bar + alpha * (x_bar - x)))
    u, radius = (t.expand(-1, -1, y.shape[2]).unflatten(2, (-1, per_pixel)) for t in (u, weight))
    y_bar = onto_balls(u, radius, (1,) * grid.isotropic + (3,) * (per_pixel - 1)).flatten(2)
    new_x, new_y = x_bar - cx * grid.adjoint(y_bar - y), y_bar + grid.differences(cy * (x_bar - x))
    return new_x, new_y, new_x + tau * (z - grid.adjoint(new_y))


def denoise(z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
    """`(x, y)` after an iteration on `½‖x − z‖² + Σ weight·|∇x|` for each row of `steps`.

    `x` and `z` are `(P, 1, H, W)`, `y` is `(P, 2, H, W)`, and a row is `(τ/(1+τ), σ, α, cx, cy)`.
    `weight` is `(P, k, H, W)` or `(P, k, 1, 1)`, with `k = 1` for isotropic TV and 2 for
    anisotropic. Kernels also take the three maps of a `TangentProjection`, without gradients.
    """
    grid, shapes = Grid.of(z, (1.0, 1.0), weight.shape[1] == 1), (x.shape, y.shape)
    z, weight, x, y = z.flatten(1), weight.flatten(2), x.flatten(1), y.flatten(2)
    for row in steps:
        x_bar = x + row[0] * (z - x - grid.adjoint(y))
        x, y, _ = step(grid, x, y, x_bar, z, weight, row.roll(-1)[None])
    return x.reshape(shapes[0]), y.reshape(shapes[1])
