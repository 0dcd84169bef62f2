"""The kernels as PyTorch operators. Numba is imported at the first call."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpd._context import compiled_graph, plain
from torchpd.functions._projections import onto_balls
from torchpd.operators._differences import Gradient


def objection(y: Tensor) -> str | None:
    """Why the kernels cannot denoise `y`, or None if they can."""
    if y.device.type != "cpu":
        return f"it runs on the CPU, and y is on {y.device}"
    if y.ndim != 4 or y.is_complex():
        return f"it takes real images (B, C, H, W), got {y.dtype} of shape {tuple(y.shape)}"
    return None


def usable(y: Tensor) -> bool:
    """Whether the caller can take an opaque operator: `torch.func` and `torch.export` cannot."""
    return y.numel() > 0 and (compiled_graph() or plain(y))


@torch.library.custom_op("torchpd::tv_denoise", mutates_args=(), device_types="cpu")
def tv_denoise(z: Tensor, weight: Tensor, steps: Tensor) -> Tensor:
    """G-AFBA from `x = z, y = 0` on images `(P, H, W)`; returns `x` and `y` as `(P, 3, H, W)`.

    `weight` is `(P, 1, H, W)` for isotropic TV and `(P, 2, H, W)` for anisotropic. Each row of
    `steps` is `(τ/(1+τ), σ, α, (1−α)μτ, (1−α)(1−μ)σ)`.
    """
    from torchpd.kernels._planes import Planes

    images, weights, table = _arrays(z, weight, steps)
    planes = Planes(weights.shape[1] - 1, images, weights, table)
    return torch.from_numpy(planes.advance(_start(images)))


@torch.library.custom_op("torchpd::tv_denoise_backward", mutates_args=(), device_types="cpu")
def tv_denoise_backward(
    to_state: Tensor, z: Tensor, weight: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `tv_denoise`, which is run again, so that its forward keeps nothing."""
    from torchpd.kernels._planes import Planes, groups

    upstream, images, weights, table = _arrays(to_state, z, weight, steps)
    to_z, to_weight, to_steps = np.empty_like(images), np.empty_like(weights), np.zeros_like(table)
    for group in groups(images, len(table)):
        planes = Planes(weights.shape[1] - 1, images[group], weights[group], table)
        to_start, to_z[group], to_weight[group], share = planes.pull_back(
            _start(images[group]), upstream[group]
        )
        to_z[group] += to_start[:, 0]
        to_steps += share
    return torch.from_numpy(to_z), torch.from_numpy(to_weight), torch.from_numpy(to_steps)


def resume(z: Tensor, weight: Tensor, steps: Tensor, state: Tensor) -> Tensor:
    """Like `tv_denoise`, from `state` and without gradients.

    A `weight` of three maps `(n, c)` replaces the projection by `v ↦ (v − n⟨n, v⟩)/(1 + σc)`.
    """
    from torchpd.kernels._planes import Planes

    images, weights, table, start = _arrays(z, weight, steps, state)
    return torch.from_numpy(Planes(weights.shape[1] - 1, images, weights, table).advance(start))


@tv_denoise.register_fake
def _state_like(z: Tensor, weight: Tensor, steps: Tensor) -> Tensor:
    return z.new_empty(z.shape[0], 3, *z.shape[1:])


@tv_denoise_backward.register_fake
def _gradients_like(to_state: Tensor, z: Tensor, weight: Tensor, steps: Tensor) -> Any:
    return tuple(tensor.new_empty(tensor.shape) for tensor in (z, weight, steps))


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, to_state: Tensor) -> Any:
    return tv_denoise_backward(to_state, *ctx.saved_tensors)


def _double_backward(ctx: Any, *to_gradients: Tensor) -> Any:
    def gradients(to_state: Tensor, *inputs: Tensor) -> Any:
        return torch.func.vjp(_in_torch, *inputs)[1](to_state)

    return torch.func.vjp(gradients, *ctx.saved_tensors)[1](to_gradients)


tv_denoise.register_autograd(_backward, setup_context=_save)
tv_denoise_backward.register_autograd(_double_backward, setup_context=_save)


def _in_torch(z: Tensor, weight: Tensor, steps: Tensor) -> Tensor:
    """`tv_denoise` in torch operations, for the derivatives that have no kernel."""
    K, axes = Gradient(), (2,) if weight.shape[1] == 1 else ()
    x = z = z[:, None]
    y = torch.zeros_like(K(x))
    for r, sigma, alpha, cx, cy in steps:
        move = r * (z - x - K.adjoint(y))
        y_bar = onto_balls(y + sigma * K(x + (1 + alpha) * move), weight[:, None], axes)
        x, y = x + move - cx * K.adjoint(y_bar - y), y_bar + cy * K(move)
    return torch.cat([x, y[:, 0]], 1)


def _arrays(*tensors: Tensor) -> list[NDArray[Any]]:
    return [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]


def _start(z: NDArray[Any]) -> NDArray[Any]:
    state = np.zeros((len(z), 3, *z.shape[1:]), z.dtype)
    state[:, 0] = z
    return state
