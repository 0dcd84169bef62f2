"""What all Triton kernels share: where they run, and whether a device has shown them right."""

import importlib.util
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchpd._core.devices import capturing
from torchpd._core.tracing import constant_in_graphs

Trial = Callable[[torch.device, torch.dtype], str | None]
_verdicts: dict[tuple[torch.device, torch.dtype, Trial], bool] = {}


def on_device_of(x: Tensor) -> AbstractContextManager[object]:
    """Triton launches on the current GPU."""
    return torch.cuda.device(x.device) if x.is_cuda else nullcontext()


@constant_in_graphs
def objection(device: torch.device) -> str | None:
    """Why Triton cannot run on `device`, or None."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it runs on CUDA and ROCm (or under TRITON_INTERPRET=1), and y is on {device}"
    return None


def is_trusted(device: torch.device, dtype: torch.dtype, trial: Trial) -> bool:
    """Whether some kernels build, and agree with torch operations. If not, it warns once.

    `trial` runs them, and says what is wrong.
    """
    key = device, dtype, trial
    if key not in _verdicts:
        if capturing(device):
            return False  # the trial reads values back, so it waits for an ordinary call
        try:
            fault = objection(device) or trial(device, dtype)
        except Exception as error:  # a compiler or driver may raise anything
            fault = f"they failed to build ({type(error).__name__}: {str(error)[:200]})"
        _verdicts[key] = fault is None
        if fault is not None:
            warnings.warn(
                f"torchpd's Triton kernels are not used on {device}, since {fault}; "
                "backend='auto' falls back to torch operations",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[key]
