"""The rotation axis of a measured scan."""

import torch
from torch import Tensor

from torchpd._core.batch import constant
from torchpd._core.checks import check_real, check_tensor
from torchpd.operators._beam import as_angles


def estimate_centre(sinogram: Tensor, angles: int | Tensor) -> Tensor:
    """Find where the rotation axis of a parallel-beam scan falls on the detector.

    The centre of mass of the view at angle `θ` is `centre + a·cos θ + b·sin θ`, which least squares
    fits. So the object must stay within the detector, and the background must be zero.

    Args:
        sinogram: `(B, C, A, D)`, or `(B, C, Z, A, D)` for a stack of slices.
        angles: As in `Radon`: radians, or a count.

    Returns:
        The `centre` `(B,)` to give to `Radon`.
    """
    check_tensor("sinogram", sinogram, "(B, C, A, D) or (B, C, Z, A, D)", (4, 5))
    check_real("estimate_centre", sinogram)
    views, turns = sinogram.flatten(1, -3).sum(1).cpu().double(), as_angles(angles).cpu().double()
    if turns.shape[-1] != views.shape[1] or views.shape[1] < 3:
        raise ValueError(
            f"a sinogram of shape {tuple(sinogram.shape)} has {views.shape[1]} views, and needs "
            f"as many angles and at least 3; got {turns.shape[-1]} angles"
        )
    mass, moment = views.sum(2), (views * torch.arange(views.shape[2], device="cpu")).sum(2)
    if not (mass.mean(1) > 0).all():
        raise ValueError("sinogram must hold finite line integrals with a positive sum")
    waves = torch.stack([torch.ones_like(turns), turns.cos(), turns.sin()], -1)
    fit = torch.linalg.pinv(mass[..., None] * waves) @ moment[..., None]
    return constant(fit[:, 0, 0], sinogram)
