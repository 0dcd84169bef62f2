"""The projection of a filter bank's dual onto its intervals, and its gradient, in one pass each."""

import triton
import triton.language as tl
from torch import Tensor

from torchpd._backends.gpu import on_device_of
from torchpd._backends.tv.gpu.tiles import _clipped_back

BLOCK = 1024  # the entries of one program: a common size, not tuned on a GPU


def clip(v: Tensor, weight: Tensor) -> Tensor:
    _launch(_clip, v, weight, result := v.new_empty(v.shape))
    return result


def clip_backward(v: Tensor, weight: Tensor, to_result: Tensor) -> tuple[Tensor, Tensor]:
    gradients = v.new_empty(v.shape), v.new_empty(v.shape)
    _launch(_clip_back, v, weight, to_result, *gradients)
    return gradients


def _launch(kernel: triton.JITFunction, *tensors: Tensor) -> None:
    size = tensors[0].numel()
    with on_device_of(tensors[0]):
        kernel[(triton.cdiv(size, BLOCK),)](*(t.contiguous() for t in tensors), size, BLOCK)


@triton.jit
def _clip(
    V: tl.tensor, weight: tl.tensor, result: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr
) -> None:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    v, w = tl.load(V + at, at < size), tl.load(weight + at, at < size)
    tl.store(result + at, _clipped_back(v, w, v)[0], at < size)


@triton.jit
def _clip_back(
    V: tl.tensor,
    weight: tl.tensor,
    to_result: tl.tensor,
    to_v: tl.tensor,
    to_weight: tl.tensor,
    size: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    v, w = tl.load(V + at, at < size), tl.load(weight + at, at < size)
    _, first, second = _clipped_back(v, w, tl.load(to_result + at, at < size))
    tl.store(to_v + at, first, at < size)
    tl.store(to_weight + at, second, at < size)
