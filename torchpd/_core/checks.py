"""Argument checks that name the argument, what came and what would work."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, per_sample
from torchpd._core.devices import fails


def check_tensor(name: str, x: Any, layout: str, ranks: Collection[int] = range(2, 33)) -> None:
    """`x` must be a floating-point or complex tensor of one of the `ranks`."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor of shape {layout}, got {type(x).__name__}")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(
            f"{name} must have a floating-point dtype, got the integer or boolean dtype "
            f"{x.dtype}; convert it with .float()"
        )
    if x.ndim not in ranks:
        raise ValueError(f"{name} must have shape {layout}, got {tuple(x.shape)}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_value(name: str, value: Any) -> Scalar:
    """A number or a tensor; lists and arrays become tensors."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Real):
        return float(value)
    try:
        tensor = torch.as_tensor(value)
        return tensor if tensor.is_complex() else torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        kind = type(value).__name__
        raise TypeError(f"{name} must be a number or a tensor, got {kind}") from None


def check_sign(name: str, value: Any, positive: bool = False) -> Scalar:
    """A non-negative number or tensor. A NaN in a tensor is left to its sample's status."""
    value = check_value(name, value)
    wanted = "positive" if positive else "non-negative"
    if not isinstance(value, Tensor):
        if not (0 < value < math.inf or (value == 0 and not positive)):
            raise ValueError(f"{name} must be {wanted} and finite, got {value}")
    elif value.is_complex():
        raise TypeError(f"{name} must be real and {wanted}, got dtype {value.dtype}")
    elif fails(value <= 0 if positive else value < 0, f"{name} must be {wanted}"):
        least = value.detach().nan_to_num(math.inf).min().item()
        raise ValueError(f"{name} must be {wanted}, got an entry {least:g}")
    return value


def check_real(owner: str, x: Tensor) -> None:
    if x.is_complex():
        raise TypeError(f"{owner} is defined for real tensors, got dtype {x.dtype}")


def as_point(name: str, value: Scalar, x: Tensor) -> Tensor:
    """`value` with the rank, device and precision of `x`, against which it must broadcast."""
    tensor = constant(value, x)
    shape = (1,) * (x.ndim - tensor.ndim) + tuple(tensor.shape)
    if len(shape) != x.ndim or any(n != 1 and n != m for n, m in zip(shape, x.shape, strict=True)):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast against "
            f"shape {tuple(x.shape)}"
        )
    return tensor if tensor.ndim == x.ndim else tensor.reshape(shape)


def as_weight(name: str, value: Scalar, x: Tensor) -> Tensor:
    """Like `as_point`, except that shape `(B,)` means one value for each sample."""
    if isinstance(value, Tensor) and value.ndim == 1 and value.shape[0] == x.shape[0]:
        value = per_sample(value, x)
    return as_point(name, value, x)


def as_sample_weight(name: str, value: Scalar, x: Tensor) -> Tensor:
    """A number or one value for each sample, shaped to broadcast against `x`."""
    weight = as_weight(name, value, x)
    if math.prod(weight.shape[1:]) != 1:
        raise ValueError(
            f"{name} must be a number or one per sample, shape ({x.shape[0]},), "
            f"got shape {tuple(weight.shape)}"
        )
    return weight
