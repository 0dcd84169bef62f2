"""Image quality, for values in [0, 1]."""

import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from torchpd._core.checks import check_tensor


def psnr(x: Tensor, truth: Tensor) -> Tensor:
    """`−10·log₁₀ mean((x − truth)²)` in dB: `(B, C, H, W)` to `(B,)`."""
    _check_pair(x, truth)
    return -10 * (x - truth).square().flatten(1).mean(1).log10()


def ssim(x: Tensor, truth: Tensor) -> Tensor:
    """The structural similarity of Wang et al. (2004) `(B,)`; NaN for sides under 11 pixels."""
    _check_pair(x, truth)
    if min(x.shape[2:]) < 11:
        return torch.full((len(x),), torch.nan)
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    pairs = zip(*(part.cpu().double().numpy(force=True) for part in (x, truth)), strict=True)
    return torch.tensor([structural_similarity(*pair, data_range=1, **settings) for pair in pairs])


def _check_pair(x: Tensor, truth: Tensor) -> None:
    check_tensor("x", x, "(B, C, H, W)", (4,))
    check_tensor("truth", truth, "(B, C, H, W)", (4,))
    if x.shape != truth.shape:
        raise ValueError(f"x has shape {tuple(x.shape)}, but truth has {tuple(truth.shape)}")
