"""Per-sample arithmetic. The first axis of every tensor is the batch."""

import cmath
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.devices import moved
from torchpd._core.tracing import cheap_to_read

Scalar = float | Tensor
Pair = tuple[Tensor, Tensor]
Variable = Tensor | tuple[Tensor, ...]  # one tensor, or several blocks


def as_tuple(x: Variable) -> tuple[Tensor, ...]:
    """The blocks of `x`."""
    return x if isinstance(x, tuple) else (x,)


def real_dtype(x: Tensor) -> torch.dtype:
    return x.real.dtype if x.is_complex() else x.dtype


def constant(value: Scalar, like: Variable) -> Tensor:
    """`value` on the device and in the precision of `like`; it stays real or complex."""
    like = like if isinstance(like, Tensor) else like[0]
    if not isinstance(value, Tensor):
        return torch.full((), value, dtype=real_dtype(like), device=like.device)
    if value.dtype == like.dtype and value.device == like.device:
        return value
    dtype = real_dtype(like)
    if value.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    return moved(value, like, dtype)


def as_tensor(value: Scalar) -> Tensor:
    """Unlike PyTorch's, it never moves a tensor to the default device."""
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


def per_sample(value: Any, like: Tensor) -> Any:
    """Give a `(B,)` tensor trailing axes, so that it broadcasts against `like`.

    Args:
        value: One value for each sample. Anything other than a tensor `(B,)` is returned unchanged.
        like: A tensor `(B, ...)`.
    """
    if isinstance(value, Tensor) and value.ndim == 1:
        return value.reshape(value.shape[0], *(1,) * (like.ndim - 1))
    return value


def choose(condition: Tensor, chosen: Tensor, other: Scalar) -> Tensor:
    """`torch.where` with one condition `(B,)` for each sample."""
    return torch.where(per_sample(condition, chosen), chosen, other)


def flat(x: Tensor) -> Tensor:
    """`(B, ...)` to `(B, n)`, for an empty batch too."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))


def total(x: Tensor) -> Tensor:
    return flat(x).sum(1)


def summed(parts: Iterable[Tensor]) -> Tensor:
    """Of one or more tensors, without the pass that `sum` makes to add them to zero."""
    first, *rest = parts
    return sum(rest, first)


def squared(x: Tensor) -> Tensor:
    """`|x|²`, smooth at zero for complex entries too."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def dot(a: Tensor, b: Tensor) -> Tensor:
    """`Re⟨a, b⟩` for each sample."""
    return total((a.conj() * b).real)


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(flat(x), dim=1)


def largest(x: Tensor) -> Tensor:
    """`max |x|` for each sample; zero where a sample has no entries."""
    x = flat(x).abs()
    return x.amax(1) if x.shape[1] else x.sum(1)


def smallest_square(dtype: torch.dtype) -> float:
    """The floor under a square root at which two derivatives are still finite."""
    return float(torch.finfo(dtype).tiny ** 0.65)


def safe_sqrt(x: Tensor) -> Tensor:
    return x.clamp(min=smallest_square(x.dtype)).sqrt()


def bounded_exp(x: Tensor, limit: float) -> Tensor:
    """`exp(x)` near zero, and within `e^±limit` for any `x`, so that it cannot overflow."""
    return (limit * (x / limit).tanh()).exp()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero (with zero gradient) where the denominator is zero."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def surely_finite(x: Tensor) -> bool:
    """Whether one cheap look shows that `x` holds no NaN and no infinity."""
    return cheap_to_read(x) and cmath.isfinite(x.detach().sum().item())


def nonfinite(x: Tensor) -> Tensor:
    """Which samples hold a NaN or an infinity."""
    if surely_finite(x):
        return x.new_zeros(x.shape[0], dtype=torch.bool)
    return total(x.detach() * 0).isnan()


def finite_part(x: Tensor) -> Tensor:
    return torch.where(x.isfinite(), x, 0) if x.is_complex() else x.nan_to_num(0.0, 0.0, 0.0)


def or_else(x: Tensor, other: Scalar) -> Tensor:
    """`x` where it is positive, and `other` elsewhere."""
    return torch.where(x > 0, x, other)


def working_precision(x: Tensor) -> Tensor:
    """Half precision cannot hold the stepsize margin, so iterations run in float32 at least."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
