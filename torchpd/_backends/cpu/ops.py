"""The kernels as PyTorch operators. Numba is imported at the first call."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpd._backends.denoising import register_second_derivatives
from torchpd._core.tracing import plain

SHORTEST_ROW = 16  # one vector


def applies(x: Tensor) -> bool:
    """Whether a kernel that is no registered operator can take `x`."""
    return x.is_cpu and x.is_floating_point() and plain(x) and x.numel() > 0


@torch.library.custom_op("torchpd::tv_denoise", mutates_args=(), device_types="cpu")
def tv_denoise(
    z: Tensor, weight: Tensor, steps: Tensor, kept: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`Denoiser.from_start`, and `kept` checkpoints: none, or `checkpoints_to_keep`."""
    from torchpd._backends.cpu.planes import Planes

    planes, checkpoints = Planes(*arrays(z, weight, steps), taped=kept > 0), _empty_states(z, kept)
    x, y = (
        planes.advance_with_checkpoints(arrays(*checkpoints))
        if kept
        else planes.advance(planes.start())
    )
    return torch.from_numpy(x), torch.from_numpy(y), *checkpoints


@torch.library.custom_op("torchpd::tv_denoise_backward", mutates_args=(), device_types="cpu")
def tv_denoise_backward(
    to_x: Tensor, to_y: Tensor, z: Tensor, weight: Tensor, steps: Tensor, xs: Tensor, ys: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `tv_denoise`, which is run again between its checkpoints `xs, ys`."""
    from torchpd._backends.cpu.planes import Planes, groups

    *to_state, images, weights, table = arrays(to_x, to_y, z, weight, steps)
    to_z, to_weight, to_steps = (t.new_zeros(t.shape) for t in (z, weight, steps))
    for group in groups(images, len(table)):
        planes = Planes(images[group], weights[group], table, taped=True)
        known = [arrays(x[group], y[group]) for x, y in zip(xs, ys, strict=True)]
        shares = planes.pull_back(tuple(part[group] for part in to_state), known)
        for total, share in zip((to_z[group], to_weight[group], to_steps), shares, strict=True):
            total += torch.from_numpy(share).sum_to_size(total.shape)
    return to_z, to_weight, to_steps


def checkpoints_to_keep(z: Tensor, iterations: int) -> int:
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return 0
    from torchpd._backends.cpu.planes import checkpoint_count

    return checkpoint_count(z.shape, z.element_size(), iterations)


def resume(z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    """`Denoiser.from_state`."""
    from torchpd._backends.cpu.planes import Planes

    state = Planes(*arrays(z, weight, steps)).advance(arrays(x, y))
    return tuple(map(torch.from_numpy, state))


def _empty_states(z: Tensor, *count: int) -> tuple[Tensor, Tensor]:
    return z.new_empty(*count, *z.shape), z.new_empty(*count, z.shape[0], 2, *z.shape[2:])


@tv_denoise.register_fake
def _states_like(z: Tensor, weight: Tensor, steps: Tensor, kept: int) -> Any:
    return *_empty_states(z), *_empty_states(z, kept)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:3], *output[2:])


def _backward(ctx: Any, to_x: Tensor | None, to_y: Tensor | None, *_: Any) -> Any:
    z, *saved = ctx.saved_tensors
    to_state = (
        blank.zero_() if given is None else given
        for given, blank in zip((to_x, to_y), _empty_states(z), strict=True)
    )
    return *tv_denoise_backward(*to_state, z, *saved), None


tv_denoise.register_autograd(_backward, setup_context=_save)
register_second_derivatives(tv_denoise_backward, 2)


def arrays(*tensors: Tensor) -> tuple[NDArray[Any], ...]:
    return tuple(np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors)
