"""What a device can do, what it gets wrong, and when its values may be read."""

import functools
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.tracing import assert_on_device, constant_in_graphs, plain, readable

# Tuned, so that comparing a table costs about what uploading it does, and the cache stays small.
LARGEST_CACHED_UPLOAD, CACHED_UPLOADS = 1 << 14, 256
Cached = TypeVar("Cached")
_read_by_graphs: dict[int, Any] = {}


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


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` to the precision of its dtype, in the backward pass too.

    `torch.set_float32_matmul_precision` lets a device round the factors to 10 bits or fewer. That
    suits a network, but stalls a solve and breaks a bound on a norm.
    """
    is_single = a.dtype in (torch.float32, torch.complex64)
    if not (is_single and _lowers_matmul(a.is_cpu) and has_float64(a.device)):
        return a @ b
    double = torch.promote_types(a.dtype, torch.float64)
    return (a.to(double) @ b.to(double)).to(a.dtype)


@constant_in_graphs
def _lowers_matmul(on_cpu: bool) -> bool:
    library: Any = torch.backends.mkldnn if on_cpu else torch.backends.cuda
    return library.matmul.fp32_precision in ("tf32", "bf16")


def average_pool(x: Tensor, *arguments: Any, **options: Any) -> Tensor:
    """`F.avg_pool2d` over the last two axes of `(B, C, ..., H, W)`, with a right gradient.

    PyTorch's is wrong for channels-last inputs: on CUDA with padding (its issue 188344), and on
    MPS (175190). `contiguous()` would leave such strides on a single channel.
    """
    planes = x.flatten(1, -3)
    planes = planes.flatten().view(planes.shape)
    return F.avg_pool2d(planes, *arguments, **options).unflatten(1, x.shape[1:-2])


def capturing(device: torch.device) -> bool:
    """Whether a CUDA graph or its like is being recorded, which forbids reads and uploads."""
    ask = getattr(getattr(torch, device.type, None), "is_current_stream_capturing", None)
    return ask is not None and bool(ask())


def kept_for_replay(value: Cached, device: torch.device) -> Cached:
    """A cached `value`. A graph records only its address, so it must then outlive its cache."""
    if capturing(device):
        _read_by_graphs[id(value)] = value
    return value


def moved(value: Tensor, like: Tensor, dtype: torch.dtype) -> Tensor:
    """`value` as `dtype` where `like` is. A small constant, such as a list of weights, is uploaded
    only once, since a graph cannot record an upload."""
    is_upload = value.is_cpu and not like.is_cpu and plain(like) and plain(value)
    is_constant = is_upload and value.layout == torch.strided and not value.requires_grad
    if not (is_constant and 0 < value.numel() <= LARGEST_CACHED_UPLOAD):
        return value.to(device=like.device, dtype=dtype)
    data = value.new_empty(value.numel(), dtype=dtype).copy_(value.flatten())
    entries = _uploaded(data.view(torch.uint8).numpy().tobytes(), dtype, like.device)
    return kept_for_replay(entries, like.device).clone().view(value.shape)


@functools.lru_cache(CACHED_UPLOADS)
def _uploaded(data: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=dtype).to(device)


def fails(broken: Tensor, message: str) -> bool:
    """Whether any of `broken` is true. A graph that is being recorded cannot read that, so its
    replay stops the device with `message`."""
    if not readable(broken):
        return False
    if capturing(broken.device):
        assert_on_device(~broken.any(), message)
        return False
    return bool(broken.any())
