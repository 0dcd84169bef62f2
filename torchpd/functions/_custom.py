"""A user's own functions. Tensors that they capture get gradients like any others."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar, constant, per_sample
from torchpd._core.checks import check_sign
from torchpd._core.tracing import (
    exportable,
    has_saved_tensor_hooks,
    outside_checkpoints,
    plain,
    suspended_autocast,
)
from torchpd._core.tree import filled, leaves, map_tensors, merged
from torchpd.functions._base import Function


class Custom(Function):
    """A function that runs the user's code, which may follow the autocast around a solve."""

    _autocast: torch.dtype | None = None  # kept, since a backward pass runs the code again

    def fitted_to(self, x: Any) -> Self:
        fitted, dtype = super().fitted_to(x), suspended_autocast()
        return fitted if dtype is None else fitted._replace(_autocast=dtype)

    def _in_autocast(self, code: Callable[..., Any], x: Any, *rest: Any) -> Any:
        if self._autocast is None:
            return code(x, *rest)
        like = leaves(x)[0]
        # A cached copy of a weight would keep the gradient mode of the call that made it.
        with torch.autocast(like.device.type, self._autocast, cache_enabled=False):
            result = code(x, *rest)
        return map_tensors(lambda t: t.to(torch.promote_types(t.dtype, like.real.dtype)), result)


class Smooth(Custom):
    """A smooth convex function of your own, whose gradient comes from autograd.

    Args:
        value: Maps `x` `(B, ...)` to `(B,)`.
        lipschitz: An upper bound on the gradient's Lipschitz constant, a number or `(B,)`. The
            guarantee rests on it.

    Example:
        >>> f = Smooth(lambda x: x.cosh().log().sum(1), lipschitz=1.0)
        >>> x = torch.tensor([[0.5, -2.0]])
        >>> torch.allclose(f.gradient(x), x.tanh())
        True
    """

    def __init__(self, value: Callable[[Any], Tensor], lipschitz: Scalar) -> None:
        if not callable(value):
            raise TypeError(f"value must be a function, got {type(value).__name__}")
        self._value, self._lipschitz = value, check_sign("lipschitz", lipschitz)

    def __call__(self, x: Any) -> Tensor:
        is_network = isinstance(self._value, nn.Module)
        return self._in_autocast(self._value, x) if is_network else self._value(x)

    def gradient(self, x: Any) -> Any:
        if has_saved_tensor_hooks():
            return self._gradient_by_backward(x)
        if plain(leaves(x)[0]):
            # Autograd saves no tensor that inference mode made, and `torch.func` does.
            # A true fault comes up again below.
            with suppress(RuntimeError):
                return self._gradient_by_backward(x)
        return exportable(torch.func.grad(lambda point: self(point).sum()), x)

    def lipschitz(self, x: Any) -> Tensor:
        return constant(self._lipschitz, x)

    def _gradient_by_backward(self, x: Any) -> Any:
        """`torch.func` would do without the kernels, and does not run in a checkpoint."""
        is_tracked = torch.is_grad_enabled()
        hooks = outside_checkpoints() if has_saved_tensor_hooks() else nullcontext()
        with torch.inference_mode(False), torch.enable_grad(), hooks:
            moves = map_tensors(lambda block: torch.zeros_like(block, requires_grad=True), x)
            value = self(merged(torch.add, x, moves)).sum()
            if is_tracked and not any(block.requires_grad for block in leaves(x)):
                is_tracked = _depends_on_more(value, leaves(moves))
            slopes = torch.autograd.grad(
                value, leaves(moves), create_graph=is_tracked, materialize_grads=True
            )
        return filled(x, slopes)


def _depends_on_more(value: Tensor, known: list[Tensor]) -> bool:
    """Whether a leaf other than the `known` ones would get a gradient from `value`."""
    pending: list[Any] = [value.grad_fn]
    seen = {None}
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable") and not any(node.variable is leaf for leaf in known):
            return True
        pending.extend(earlier for earlier, _ in node.next_functions)
    return False


class Proximable(Custom):
    """A convex function of your own, given by its proximal map.

    The guarantee rests on `prox` being one. For a network, see `Denoiser`.

    Args:
        prox: `prox(v, step)` maps `(B, ...)` to the same shape. `step` broadcasts against `v`.
        value: Maps `x` to `(B,)`. It is optional, since no method evaluates it.
        convexity: A lower bound on the modulus of strong convexity.
    """

    def __init__(
        self,
        prox: Callable[[Tensor, Tensor], Tensor],
        value: Callable[[Tensor], Tensor] | None = None,
        convexity: Scalar = 0.0,
    ) -> None:
        if not callable(prox):
            raise TypeError(f"prox must be a function, got {type(prox).__name__}")
        self._prox, self._value = prox, value
        self._convexity = check_sign("convexity", convexity)

    def __call__(self, x: Tensor) -> Tensor:
        if self._value is None:
            raise NotImplementedError("this Proximable was given no value function")
        return self._value(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        step = per_sample(constant(step, v), v)
        return self._in_autocast(self._prox, v, step)

    def convexity(self, x: Tensor) -> Tensor:
        return constant(self._convexity, x)
