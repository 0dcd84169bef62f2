"""Measurements, kernels and masks as `.npy` files. Pickled arrays are never loaded."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpd._core.files import atomically
from torchpd.training._images import read_image, with_channels


def is_array(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def read_array(path: Path, ranks: tuple[int, ...]) -> Tensor:
    """A float32 or complex64 tensor, from an array or from an image read as grey."""
    if not is_array(path):
        return with_channels(read_image(path), 1)[0]
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(f"{path} is damaged or pickled; it must be a plain numeric .npy") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
        raise ValueError(f"{path} must hold one array of numbers")
    if array.ndim not in ranks or array.size == 0:
        raise ValueError(f"{path} must have {' or '.join(map(str, ranks))} axes, got {array.shape}")
    tensor = torch.from_numpy(
        np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32)
    )
    if not tensor.isfinite().all():
        raise ValueError(f"{path} has entries that are NaN or infinite")
    return tensor


def write_array(path: Path, tensor: Tensor) -> None:
    with atomically(path) as file:
        np.save(file, tensor.numpy(force=True))
