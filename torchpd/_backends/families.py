"""The two families of kernels. They are imported at their first use, since Numba and Triton are
slow to load."""

import importlib
from types import ModuleType

from torch import Tensor

from torchpd._core.tracing import takes_custom_operators

CPU, GPU = "cpu", "gpu"  # Numba and Triton, named as their modules are in each job's folder


def kernels(module: str) -> ModuleType:
    """A module such as "tv.cpu.planes". Its twin in the other family has the same functions."""
    return importlib.import_module(f"{__package__}.{module}")


def takes_kernels(x: Tensor) -> bool:
    """Whether a registered operator can take `x`: under `torch.func` and export, none can."""
    return x.numel() > 0 and takes_custom_operators(x)
