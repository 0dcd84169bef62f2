"""The Triton kernels as PyTorch operators."""

from typing import Any

import torch
from torch import Tensor

from torchpd._backends.denoising import register_second_derivatives
from torchpd.functions._projections import onto_balls


@torch.library.custom_op("torchpd::triton_denoise", mutates_args=())
def denoise(z: Tensor, weight: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """`Denoiser.from_start`."""
    from torchpd._backends.gpu.planes import Planes

    planes = Planes(z, weight, steps)
    return split(planes.advance(planes.start(), 0, len(steps)))


@torch.library.custom_op("torchpd::triton_denoise_backward", mutates_args=())
def denoise_backward(
    to_x: Tensor, to_y: Tensor, z: Tensor, weight: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `denoise`, which is run again."""
    from torchpd._backends.gpu.planes import Planes

    to_state = torch.cat([to_x, to_y], 1).contiguous()
    to_z, to_weight, to_steps = Planes(z, weight, steps).pull_back(to_state)
    return to_z, to_weight.sum_to_size(weight.shape), to_steps


def split(state: Tensor) -> tuple[Tensor, Tensor]:
    x, y = (part.clone(memory_format=torch.contiguous_format) for part in state.split([1, 2], 1))
    return x, y


@denoise.register_fake
def _state_like(z: Tensor, weight: Tensor, steps: Tensor) -> Any:
    return z.new_empty(z.shape), z.new_empty(z.shape[0], 2, *z.shape[2:])


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs)


denoise.register_autograd(
    lambda ctx, *to_state: denoise_backward(*to_state, *ctx.saved_tensors), setup_context=_save
)
register_second_derivatives(denoise_backward, 0)


@torch.library.custom_op("torchpd::triton_clip", mutates_args=())
def clip(v: Tensor, weight: Tensor) -> Tensor:
    """`v` clipped to `±weight`, which has its shape."""
    _elementwise("clip", v, weight, result := v.new_empty(v.shape))
    return result


@torch.library.custom_op("torchpd::triton_clip_backward", mutates_args=())
def clip_backward(v: Tensor, weight: Tensor, to_result: Tensor) -> tuple[Tensor, Tensor]:
    gradients = v.new_empty(v.shape), v.new_empty(v.shape)
    _elementwise("clip_back", v, weight, to_result, *gradients)
    return gradients


def _elementwise(name: str, *tensors: Tensor) -> None:
    from torchpd._backends.gpu import elementwise
    from torchpd._backends.gpu.planes import on_device_of

    size, block = tensors[0].numel(), elementwise.BLOCK
    with on_device_of(tensors[0]):
        kernel = getattr(elementwise, name)[(-(-size // block),)]
        kernel(*(tensor.contiguous() for tensor in tensors), size, block)


def _clip_backward(ctx: Any, to_result: Tensor) -> Any:
    if torch.is_grad_enabled():
        return torch.func.vjp(onto_balls, *ctx.saved_tensors)[1](to_result)
    return clip_backward(*ctx.saved_tensors, to_result)


clip.register_fake(lambda v, weight: v.new_empty(v.shape))
clip_backward.register_fake(lambda v, *_: (v.new_empty(v.shape), v.new_empty(v.shape)))
clip.register_autograd(_clip_backward, setup_context=_save)
