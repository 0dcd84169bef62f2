"""Coil sensitivities from the scan itself."""

import math

import torch
from torch import Tensor

from torchpd._core.batch import constant, ratio
from torchpd._core.checks import check_count, check_tensor
from torchpd.operators._base import space_names
from torchpd.operators._fourier import FFT


def estimate_coils(kspace: Tensor, calibration: int = 24, *, dimensions: int = 2) -> Tensor:
    """Estimate coil sensitivities for `MRI` from the fully sampled centre of k-space.

    That block gives smooth coil images `sₙ`, and the maps are `sₙ/√Σ|sₙ|²`. They absorb the image's
    smooth phase. Frames are averaged, so together they may fill the block.

    Args:
        kspace: Centred k-space `(B, N, [T,] *space)` of `N` coils, zero where it was not measured.
        calibration: The largest side of the block that is used.
        dimensions: How many axes `*space` has.

    Returns:
        The `coils` `(B, N, *space)`.
    """
    space = space_names(dimensions)
    layout = f"(B, N, {space}) or (B, N, T, {space})"
    check_tensor("kspace", kspace, layout, (dimensions + 2, dimensions + 3))
    if not kspace.is_complex():
        raise TypeError(f"kspace must be complex, got {kspace.dtype}; see torch.view_as_complex")
    reach = check_count("calibration", calibration, least=2) // 2
    frames = kspace if kspace.ndim == dimensions + 3 else kspace.unsqueeze(2)
    counts = (frames != 0).any(1).sum(1)
    mean = frames.sum(2) / counts.clamp(min=1)[:, None]
    windows = [_window(measured, reach) for measured in counts.cpu() > 0]
    window = constant(torch.stack(windows) if windows else counts, kspace)[:, None]
    smooth = FFT(tuple(range(-dimensions, 0))).adjoint(mean * window)
    # A scanner's units can be so small that their squares underflow.
    smooth = ratio(smooth, smooth.detach().abs().amax(1, keepdim=True))
    return ratio(smooth, torch.linalg.vector_norm(smooth, dim=1, keepdim=True))


def _window(measured: Tensor, reach: int) -> Tensor:
    """Hann's window on the widest centred block, within `reach`, that is all `measured`."""
    offsets = [torch.arange(n, device="cpu") - n // 2 for n in measured.shape]

    def is_full(radii: list[int]) -> bool:
        sides = zip(measured.shape, radii, strict=True)
        block = tuple(slice(max(0, n // 2 - r), n // 2 + r + 1) for n, r in sides)
        return bool(measured[block].all())

    radii = [1] * measured.ndim
    if not is_full(radii):
        raise ValueError(
            "coil maps need k-space fully sampled around its centre, at index "
            f"{tuple(n // 2 for n in measured.shape)}; if that is in a corner, apply fftshift"
        )
    for _ in range(reach - 1):
        for axis in range(measured.ndim):
            wider = [r + (k == axis) for k, r in enumerate(radii)]
            radii = wider if is_full(wider) else radii
    window = torch.ones((), dtype=torch.float64, device="cpu")
    for offset, radius in zip(offsets, radii, strict=True):
        distance = (offset.double() / (radius + 1)).clamp(-1, 1)
        window = window[..., None] * (1 + torch.cos(math.pi * distance)) / 2
    return window
