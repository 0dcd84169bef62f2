"""Autograd on a user's linear function: its adjoint, and its calls within a checkpoint."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.tracing import (
    _HOOKS,
    exportable,
    has_saved_tensor_hooks,
    outside_checkpoints,
    transformed,
)
from torchpd._core.tree import leaves


def rereading(function: Callable[[Any], Any], value: object) -> Any:
    """`function(value)`, whose backward pass may read its saved tensors more than once.

    A checkpoint hands out each saved tensor once, and torchkbnufft asks for its own several times.
    """
    if not has_saved_tensor_hooks() or transformed():
        return function(value)
    pack, unpack = _HOOKS(False)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: functools.cache(functools.partial(unpack, pack(tensor))), lambda read: read()
    ):
        return function(value)


def adjoint_by_autograd(forward: Callable[[Tensor], Any], origin: Tensor, y: Any) -> Tensor:
    """At `y`, for inputs like `origin`."""
    try:
        return exportable(lambda at: torch.func.vjp(forward, at[0])[1](at[1])[0], (origin, y))
    except RuntimeError:
        pass  # `torch.func` refuses most custom `autograd.Function`s; a true fault comes up again
    try:
        value = _by_backward(forward, origin, y, torch.is_grad_enabled())
    except Exception as error:
        error.add_note(
            f"For its adjoint, the operator was called on {origin.dtype} zeros of shape "
            f"{tuple(origin.shape)}. If it takes others, say so with "
            "LinearMap(forward, shape=..., complex_input=...)."
        )
        raise
    return _Transposed.apply(value, forward, *leaves(y))


def _by_backward(forward: Callable[[Tensor], Any], origin: Tensor, y: Any, graph: bool) -> Tensor:
    """Its `graph` reaches the tensors of `forward`, but not `y`."""
    with torch.inference_mode(False), torch.enable_grad(), outside_checkpoints():
        origin = origin.clone().requires_grad_()
        cotangents = [block.detach().clone() for block in leaves(y)]
        return torch.autograd.grad(forward(origin), origin, cotangents, create_graph=graph)[0]


class _Transposed(torch.autograd.Function):
    """A custom backward may have no derivative of its own, so `forward` gives the one in `y`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, forward: Callable[[Tensor], Any], *y: Tensor) -> Tensor:
        ctx.map = forward
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, None, *leaves(ctx.map(gradient))
