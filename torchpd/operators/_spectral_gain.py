"""A real, even gain on the spectrum of real images: what a circular blur's prox applies."""

from typing import Any

import torch
from torch import Tensor

from torchpd._core.tracing import takes_custom_operators


def with_gain(x: Tensor, gain: Tensor) -> Tensor:
    """`irfft2(gain · rfft2(x))`, for `gain` on the half spectrum."""
    if takes_custom_operators(x):
        return _SelfAdjoint.apply(x, gain)
    return _inverse(_spectrum(x), gain, x.shape[-1])


def _spectrum(x: Tensor) -> Tensor:
    """Real and imaginary parts in turn along the last axis, which `torch.compile` can fuse."""
    return torch.view_as_real(torch.fft.rfft2(x)).reshape(*x.shape[:-1], -1)


def _inverse(spectrum: Tensor, gain: Tensor, width: int) -> Tensor:
    damped = (spectrum * gain.repeat_interleave(2, -1)).reshape(*spectrum.shape[:-1], -1, 2)
    return torch.fft.irfft2(torch.view_as_complex(damped), s=(spectrum.shape[-2], width))


class _SelfAdjoint(torch.autograd.Function):
    """Autograd would pad the half spectrum and take a full complex transform."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gain: Tensor) -> Tensor:
        spectrum = _spectrum(x)
        ctx.save_for_backward(x, gain, spectrum)
        return _inverse(spectrum, gain, x.shape[-1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, gain, spectrum = ctx.saved_tensors
        (height, width), incoming = x.shape[-2:], _spectrum(gradient)
        spectrum = _spectrum(x) if torch.is_grad_enabled() else spectrum
        products = (spectrum * incoming).sum_to_size(*gain.shape[:-1], 2 * gain.shape[-1])
        # Every column but the first and the Nyquist one stands for its mirror image too.
        column = torch.arange(gain.shape[-1], device=x.device)
        copies = 1 + ((column > 0) & (2 * column < width))
        to_gain = (products[..., ::2] + products[..., 1::2]) * copies / (height * width)
        return _inverse(incoming, gain, width), to_gain
