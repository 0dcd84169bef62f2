"""The arrays that Numba kernels take."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Arrays = tuple[Array, ...]


def arrays(*tensors: Tensor) -> Arrays:
    """Contiguous arrays. Each shares its tensor's memory if that is contiguous."""
    return tuple(np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors)
