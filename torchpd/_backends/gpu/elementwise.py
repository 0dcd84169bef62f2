"""The projection of a filter bank's dual onto its intervals, and its gradient, in one pass each."""

import triton
import triton.language as tl

from torchpd._backends.gpu.tiles import _clipped_back

BLOCK = 1024


@triton.jit
def clip(
    V: tl.tensor, weight: tl.tensor, result: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr
) -> None:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    v, w = tl.load(V + at, at < size), tl.load(weight + at, at < size)
    tl.store(result + at, _clipped_back(v, w, v)[0], at < size)


@triton.jit
def clip_back(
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
