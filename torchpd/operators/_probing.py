"""What calls on chosen inputs tell of an operator: its norm, and whether its adjoint is right."""

import functools
import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpd._core.batch import dot, largest, norm, per_sample, ratio, real_dtype
from torchpd._core.devices import fails, kept_for_replay, may_round_products
from torchpd._core.tracing import plain
from torchpd._core.tree import filled, leaves, map_tensors

if TYPE_CHECKING:
    from torchpd.operators._base import Operator

POWER_ITERATIONS = 60  # tuned, together with the inflation
ESTIMATE_INFLATION = 1.05  # tuned: power iteration approaches the norm from below
CACHED_PROBES = 16  # tuned: a layer takes one for each block of its variable, and one for noise
# Tuned: an adjoint with a larger relative error is refused. The second value allows for TF32.
ADJOINT_TOLERANCE, ROUNDED_ADJOINT_TOLERANCE = 1e-3, 1e-2


def one_signed_square(operator: "Operator", ones: Tensor) -> Tensor:
    """A tight bound on `‖K‖²`, where `K*K` has no negative entry.

    By Collatz and Wielandt, `max (K*Kv)/v` is such a bound for any `v > 0`.
    """
    v = operator.adjoint(operator(ones)).abs()
    for _ in range(3):
        previous = ratio(v, per_sample(largest(v), v))
        v = operator.adjoint(operator(previous)).abs()
    return largest(ratio(v, previous)).squeeze(0) * 1.0001**2


def power_iteration(operator: "Operator", x: Any) -> Tensor:
    """A lower bound `(B,)` on the norm, and a close one. It means nothing with a wrong adjoint."""

    def unit(value: Any) -> Any:
        size = _length(value)
        return map_tensors(lambda block: ratio(block, per_sample(size, block)), value)

    error = adjoint_error(operator, x)
    tolerance = ROUNDED_ADJOINT_TOLERANCE if may_round_products(error) else ADJOINT_TOLERANCE
    if fails(error > tolerance, "an operator's adjoint is wrong"):
        raise ValueError(
            f"{wrong_adjoint(error.nan_to_num(0).max().item(), tolerance)}. If the operator is "
            "linear, LinearMap(forward, shape=...) takes the exact adjoint from autograd"
        )
    v = map_tensors(lambda block: probe(block[:1]).expand_as(block).contiguous(), x)
    is_real = not any(block.is_complex() for block in leaves(x))
    with torch.no_grad():
        for _ in range(POWER_ITERATIONS):
            v = operator.adjoint(unit(operator(v)))
            v = unit(map_tensors(torch.real, v) if is_real else v)
    return _length(operator(v))


@torch.no_grad()
def adjoint_error(operator: "Operator", x: Any) -> Tensor:
    """How far `⟨Ku, v⟩` is from `⟨u, K*v⟩`, relative and `(B,)`, for a few fixed random pairs."""

    def drawn(like: Any, seed: int) -> Any:
        return filled(like, (_hashed(b, 8 * k + seed) for k, b in enumerate(leaves(like))))

    def inner(a: Any, b: Any) -> Tensor:
        return torch.stack([dot(*pair) for pair in zip(leaves(a), leaves(b), strict=True)]).sum(0)

    errors = []
    for seed in range(0, 8, 2):
        image = operator(u := drawn(x, seed))
        back = operator.adjoint(v := drawn(image, seed + 1))
        came, wanted = ([tuple(b.shape) for b in leaves(value)] for value in (back, u))
        if came != wanted:
            raise ValueError(f"the adjoint must give the shape of the input, {wanted}, got {came}")
        # ⟨Ku, v⟩ has about the size of ‖Ku‖, since v has independent unit entries.
        errors.append(ratio((inner(image, v) - inner(u, back)).abs(), _length((image, back))))
    return torch.stack(errors).amax(0)


def wrong_adjoint(error: float, tolerance: float) -> str:
    return (
        f"the adjoint is wrong: ⟨Ku, v⟩ and ⟨u, K*v⟩ differ by {error:.2e} relative, "
        f"above {tolerance:g}"
    )


def _length(value: Any) -> Tensor:
    return norm(torch.stack([norm(block) for block in leaves(value)], 1))


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """A fixed normal tensor, the same on every device, drawn without the global generator."""
    arguments = like.shape, like.dtype, like.device, seed
    if like.is_cpu or not plain(like):
        return _normal(*arguments)
    # Uploaded once, since a CUDA graph cannot record an upload.
    return kept_for_replay(_cached_normal(*arguments), like.device).clone()


def _normal(shape: torch.Size, dtype: torch.dtype, device: torch.device, seed: int) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, dtype=dtype, device="cpu", generator=generator).to(device)


_cached_normal = functools.lru_cache(CACHED_PROBES)(_normal)


def _hashed(like: Tensor, seed: int) -> Tensor:
    """Uniform entries of mean 0 and variance 1, made on the device from a hash of their index.

    A check of an adjoint takes eight whole batches, which are too large to keep.
    """
    parts = 2 if like.is_complex() else 1
    bits = torch.arange(parts * like.numel(), device=like.device)
    for _ in range(3):  # Mueller's 32-bit integer hash, with the seed added in each round
        bits = ((bits ^ (bits >> 16)) + seed + 1) * 0x45D9F3B % 2**32
    values = ((bits.float() / 2**32 - 0.5) * math.sqrt(12 / parts)).to(real_dtype(like))
    return (torch.complex(*values.view(2, like.numel())) if parts == 2 else values).view(like.shape)
