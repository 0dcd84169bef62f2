"""A user's own functions. Tensors that they capture get gradients like any others."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, per_sample
from torchpd._core.checks import check_sign
from torchpd._core.tracing import exportable, has_saved_tensor_hooks
from torchpd._core.tree import filled, leaves, map_tensors, merged
from torchpd.functions._base import Function


class Smooth(Function):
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
        return self._value(x)

    def gradient(self, x: Any) -> Any:
        if has_saved_tensor_hooks():
            return self._gradient_by_backward(x)
        return exportable(torch.func.grad(lambda point: self._value(point).sum()), x)

    def lipschitz(self, x: Any) -> Tensor:
        return constant(self._lipschitz, x)

    def _gradient_by_backward(self, x: Any) -> Any:
        """For an activation checkpoint, inside which `torch.func` does not run."""
        is_tracked = torch.is_grad_enabled()
        # The checkpoint must not drop what is needed here at once.
        kept = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
        with torch.enable_grad(), kept:
            moves = map_tensors(lambda block: torch.zeros_like(block, requires_grad=True), x)
            value = self._value(merged(torch.add, x, moves)).sum()
            slopes = torch.autograd.grad(
                value, leaves(moves), create_graph=is_tracked, materialize_grads=True
            )
        return filled(x, slopes)


class Proximable(Function):
    """A convex function of your own, given by its proximal map.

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
        return self._prox(v, per_sample(constant(step, v), v))

    def convexity(self, x: Tensor) -> Tensor:
        return constant(self._convexity, x)
