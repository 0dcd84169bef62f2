"""What a device can do, and when its values may be read."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchpd._core.tracing import assert_on_device, capturing, readable

_local = threading.local()


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    if device.type in ("cpu", "cuda", "meta") or torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def has_sparse(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda")


def widest(x: Tensor) -> Tensor:
    """A real `x` in double precision, on any device that has it."""
    return x.double() if has_float64(x.device) and not x.is_complex() else x


def may_round_products(x: Tensor) -> bool:
    """cuDNN convolves single precision with 10-bit inputs by default, which stalls a solve."""
    return not x.is_cpu and x.dtype in (torch.float32, torch.complex64)


def without_reads() -> AbstractContextManager[Any]:
    """Inside, checks leave a GPU's values where they are, so that a CUDA graph can hold them."""
    return nullcontext() if torch.compiler.is_compiling() else _deferring()


@contextmanager
def _deferring() -> Iterator[None]:
    before, _local.defers = getattr(_local, "defers", False), True
    try:
        yield
    finally:
        _local.defers = before


def fails(broken: Tensor, message: str) -> bool:
    """Whether any of `broken` is true. Where reading that would stall a GPU, the device itself
    stops with `message`."""
    if not readable(broken):
        return False
    if broken.is_cpu or not (getattr(_local, "defers", False) or capturing(broken.device)):
        return bool(broken.any())
    return not assert_on_device(~broken.any(), message) and bool(broken.any())
