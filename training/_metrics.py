"""Image quality, for values in [0, 1]."""

import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from torchpd._core.checks import check_tensor


def psnr(x: Tensor, truth: Tensor) -> Tensor:
    """`−10·log₁₀ mean((x − truth)²)` in dB: `(B, C, H, W)` to `(B,)`, or `(C, H, W)` to `()`.

    Args:
        x: The images to score, with white at 1.
        truth: The clean images, of the same shape.
    """
    _check_pair(x, truth)
    return -10 * (x - truth).square().flatten(-3).mean(-1).log10()


def ssim(x: Tensor, truth: Tensor) -> Tensor:
    """Wang et al.'s structural similarity (2004), which is NaN for sides under 11 pixels.

    `(B, C, H, W)` gives `(B,)`, and `(C, H, W)` gives `()`.

    Args:
        x: The images to score, with white at 1.
        truth: The clean images, of the same shape.
    """
    _check_pair(x, truth)
    if x.ndim == 3:
        return ssim(x[None], truth[None])[0]
    if min(x.shape[2:]) < 11:
        return torch.full((len(x),), torch.nan)
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    pairs = zip(*(part.cpu().double().numpy(force=True) for part in (x, truth)), strict=True)
    return torch.tensor([structural_similarity(*pair, data_range=1, **settings) for pair in pairs])


def _check_pair(x: Tensor, truth: Tensor) -> None:
    for name, image in (("x", x), ("truth", truth)):
        check_tensor(name, image, "(B, C, H, W), or (C, H, W) for one image", (3, 4))
        if image.ndim == 3 and len(image) not in (1, 3):
            raise ValueError(
                f"{name} of shape {tuple(image.shape)} is no grey or RGB image (C, H, W); give a "
                f"batch of grey images as {name}[:, None], or one of many channels as {name}[None]"
            )
    if x.shape != truth.shape:
        raise ValueError(f"x has shape {tuple(x.shape)}, but truth has {tuple(truth.shape)}")
