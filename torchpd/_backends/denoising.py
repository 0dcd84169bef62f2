"""What the kernels for whole iterations of TV denoising share, on any device."""

from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, finite_part, nonfinite
from torchpd._core.tracing import cheap_to_read, compiled_graph, plain
from torchpd.functions._projections import onto_balls
from torchpd.methods._base import Steps
from torchpd.methods._gafba import GAFBA, step_table
from torchpd.operators._differences import Gradient


class Denoiser:
    """Many iterations on `½‖x − y‖² + Σ weight·|∇x|` in one call, for images `(B, C, H, W)`.

    A `weight` is `(B, C, k, H, W)`, or broadcasts to that. Kernels take planes `z` `(P, 1, H, W)`,
    weights `(P, k, H, W)` or `(P, k, 1, 1)`, duals `(P, 2, H, W)`, and steps whose rows are
    `(τ/(1+τ), σ, α, (1−α)μτ, (1−α)(1−μ)σ)`. `k` is 1 for isotropic TV and 2 for anisotropic;
    three maps `(n, c)` replace the projection by `v ↦ (v − n⟨n, v⟩)/(1 + σc)`.
    """

    def from_start(self, z: Tensor, weight: Tensor, steps: Tensor) -> Pair:
        """From `x = z` and `y = 0`, with gradients."""
        raise NotImplementedError

    def from_state(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        """Without gradients."""
        raise NotImplementedError

    @staticmethod
    def objection(y: Tensor) -> str | None:
        if y.ndim != 4 or y.is_complex():
            return f"it takes real images (B, C, H, W), got {y.dtype} of shape {tuple(y.shape)}"
        return None

    @staticmethod
    def can_run(y: Tensor) -> bool:
        """`torch.func` and `torch.export` cannot take an opaque operator."""
        return y.numel() > 0 and (compiled_graph() or plain(y))

    def unrolled(
        self, y: Tensor, weight: Tensor, isotropic: bool, method: GAFBA, table: Steps, count: int
    ) -> Pair:
        """`x` and the dual after `count` iterations from `x = y`; NaN for non-finite samples.

        Each step in `table` is `(rows, 1)`, and the last row serves for ever.
        """
        tau, others = step_table(method, table, count)[:, 0].split([1, 4], 1)
        steps = torch.cat([tau / (1 + tau), others], 1)

        def run(y: Tensor, weight: Tensor) -> Pair:
            maps = weight_planes(weight, y, 1 if isotropic else 2)
            x, dual = self.from_start(y.flatten(0, 1)[:, None], maps, steps)
            return x.view(y.shape), dual.unflatten(0, y.shape[:2])

        if cheap_to_read(y) and (y.detach().sum() + weight.detach().sum()).isfinite():
            return run(y, weight)
        sound = ~(nonfinite(y) | nonfinite(weight))
        x, dual = run(finite_part(y), finite_part(weight))
        return choose(sound, x, torch.nan), choose(sound, dual, torch.nan)

    def resumed(self, y: Tensor, weight: Tensor, maps: int, table: Steps, start: Pair) -> Pair:
        """PDHG from `start`, without gradients."""
        tau, (x, dual) = table["tau"], start
        zero = torch.zeros_like(tau)
        steps = torch.cat([tau / (1 + tau), table["sigma"], zero + 1, zero, zero], 1)
        z, first = y.flatten(0, 1)[:, None], x.flatten(0, 1)[:, None]
        new_x, dual = self.from_state(
            z, weight_planes(weight, x, maps), steps, first, dual.flatten(0, 1)
        )
        return new_x.view(x.shape), dual.unflatten(0, x.shape[:2])


def weight_planes(maps: Tensor, y: Tensor, count: int) -> Tensor:
    """`maps` `(B, C, count, H, W)`, broadcast as the kernels need and with `B` and `C` merged."""
    size = (1, 1) if maps.shape[3:] == (1, 1) else y.shape[2:]
    return maps.expand(*y.shape[:2], count, *size).flatten(0, 1)


def in_torch(z: Tensor, weight: Tensor, steps: Tensor) -> Pair:
    """`Denoiser.from_start` in torch operations: what kernels must give, and their derivatives."""
    K, axes = Gradient(), (2,) if weight.shape[1] == 1 else ()
    x, y = z, torch.zeros_like(K(z))
    for r, sigma, alpha, cx, cy in steps:
        move = r * (z - x - K.adjoint(y))
        y_bar = onto_balls(y + sigma * K(x + (1 + alpha) * move), weight[:, None], axes)
        x, y = x + move - cx * K.adjoint(y_bar - y), y_bar + cy * K(move)
    return x, y[:, 0]


def register_second_derivatives(backward_op: Any, others: int) -> None:
    """For an operator of `(to_x, to_y, z, weight, steps)` and `others` further arguments."""

    def save(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:5])

    def gradients(to_x: Tensor, to_y: Tensor, *inputs: Tensor) -> Any:
        return torch.func.vjp(in_torch, *inputs)[1]((to_x, to_y))

    def backward(ctx: Any, *to_gradients: Tensor) -> Any:
        return *torch.func.vjp(gradients, *ctx.saved_tensors)[1](to_gradients), *(None,) * others

    @backward_op.register_fake
    def gradients_like(*inputs: Tensor) -> Any:
        return tuple(tensor.new_empty(tensor.shape) for tensor in inputs[2:5])

    backward_op.register_autograd(backward, setup_context=save)
