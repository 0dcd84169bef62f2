"""Unrolled PDHG for TV as one would write it well in torch: the peer of `tv_speed.py`.

`parameters` holds the logarithms of τ, σ and the weight.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2, ifftshift, irfft2, rfft2


def pdhg(
    x: Tensor, primal_step: Callable[[Tensor, Tensor], Tensor], parameters: Tensor, iterations: int
) -> Tensor:
    """`primal_step(x, v)` gives the next `x`, from `v = x − τK*y`."""
    tau, sigma, weight = parameters.exp()
    p = q = torch.zeros_like(x)
    row, column = torch.zeros_like(x[:, :, :1]), torch.zeros_like(x[..., :1])
    for _ in range(iterations):
        new = primal_step(x, x + tau * (p.diff(1, 2, row) + q.diff(1, 3, column)))
        ahead, x = sigma * (2 * new - x), new
        p, q = p + F.pad(ahead.diff(1, 2), (0, 0, 0, 1)), q + F.pad(ahead.diff(1, 3), (0, 1))
        shrink = (weight * ((p * p.conj() + q * q.conj()).real + 1e-20).rsqrt()).clamp(max=1)
        p, q = shrink * p, shrink * q
    return x


def deblur(y: Tensor, kernel: Tensor, parameters: Tensor, iterations: int) -> Tensor:
    """With the data's prox by FFT."""
    (height, width), size, tau = y.shape[2:], len(kernel), parameters[0].exp()
    padded = F.pad(kernel, (0, width - size, 0, height - size))
    symbol = rfft2(padded.roll((-(size // 2),) * 2, (0, 1)))
    x = irfft2(symbol.conj() * rfft2(y), y.shape[2:])
    pulled, gain = tau * x, 1 / (1 + tau * symbol.abs().square())
    return pdhg(
        x, lambda _, v: irfft2(gain * rfft2(v + pulled), y.shape[2:]), parameters, iterations
    )


def inpaint(y: Tensor, mask: Tensor, parameters: Tensor, iterations: int) -> Tensor:
    tau = parameters[0].exp()
    pulled, gain = tau * y, 1 / (1 + tau * mask)
    return pdhg(y, lambda _, v: gain * (v + pulled), parameters, iterations)


def mri(y: Tensor, mask: Tensor, coils: Tensor, parameters: Tensor, iterations: int) -> Tensor:
    """With a gradient step on the data (Condat, Vũ). The loop needs no centred transform."""
    axes, tau, back = (2, 3), parameters[0].exp(), coils.conj().resolve_conj()
    start = (back * fftshift(ifft2(ifftshift(y, axes), norm="ortho"), axes)).sum(1, keepdim=True)
    mask = ifftshift(mask).to(y.dtype)

    def descend(x: Tensor, v: Tensor) -> Tensor:
        return v - tau * ((back * ifft2(mask * fft2(coils * x))).sum(1, keepdim=True) - start)

    return pdhg(start, descend, parameters, iterations)
