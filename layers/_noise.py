"""The noise level of an image, from its finest detail."""

import math

import torch
from torch import Tensor

from torchpd._core.batch import flat, working_precision
from torchpd._core.checks import check_tensor

ORDER = 6
MEDIAN_OF_HALF_NORMAL = 0.6744897501960817


def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation `(B,)` of white Gaussian noise in images `(B, C, H, W)`, or in
    frames or volumes `(B, C, T, H, W)`. One image `(C, H, W)` gives one number.

    It is the scaled median of sixth differences along `H` and `W`, which keep the frequencies
    where a photograph has least of its own. Noise that compression has smoothed reads too low.
    """
    check_tensor("y", y, "(B, C, H, W), (B, C, T, H, W) or (C, H, W)", (3, 4, 5))
    if y.ndim == 3:
        return estimate_noise(y[None])[0]
    detail, variance = working_precision(y).real, 1.0
    for axis in (-2, -1):
        order = min(ORDER, y.shape[axis] - 1)
        detail, variance = detail.diff(order, axis), variance * math.comb(2 * order, order)
    if variance == 1:
        detail = torch.zeros_like(detail)
    middle = _median(flat(detail).abs())
    return middle / (MEDIAN_OF_HALF_NORMAL * math.sqrt(variance))


def _median(values: Tensor) -> Tensor:
    """The lower one. PyTorch's own is refused by deterministic CUDA, since it gives an index."""
    if values.is_cpu:
        return values.median(dim=1).values
    return values.sort(dim=1).values[:, (values.shape[1] - 1) // 2]
