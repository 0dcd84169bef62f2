"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of the gradients' covariance."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.99
STEPS_FOR_A_BASIS = 10
ROUNDING = 1e-9  # a direction without a gradient still gets about this from the turns


class Soap(torch.optim.Optimizer):
    """For kernels `(out, in, *taps)`, with a small basis for each of those three axes."""

    def __init__(self, kernels: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(kernels, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for kernel in group["params"]:
                if kernel.grad is not None:
                    direction = _direction(kernel.grad.flatten(2), self.state[kernel])
                    kernel.mul_(1 - group["lr"] * group["weight_decay"])
                    kernel.sub_(direction.reshape(kernel.shape), alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state["count"], state["mean"] = 0, torch.zeros_like(gradient)
        state["squares"] = torch.zeros_like(gradient)
        state["covariances"] = [gradient.new_zeros(n, n) for n in gradient.shape]
    for axis, covariance in enumerate(state["covariances"]):
        rows = gradient.movedim(axis, 0).flatten(1)
        covariance.lerp_(rows @ rows.T, 1 - MEMORY)
    count = state["count"] = state["count"] + 1
    if count < STEPS_FOR_A_BASIS or count % STEPS_FOR_A_BASIS == 0:
        # Eigenvectors come sorted, so each keeps about its place among the squares.
        state["bases"] = [
            torch.linalg.eigh(covariance.cpu().double())[1].to(covariance)
            for covariance in state["covariances"]
        ]
    bases = state["bases"]
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    squares = state["squares"].lerp_(_turned(gradient, bases).square(), 1 - MEMORY)
    size = (squares / (1 - MEMORY**count)).sqrt() + ROUNDING
    ratio = (_turned(mean, bases) / (1 - MOMENTUM**count) / size).clamp(-1, 1)
    return _turned(ratio, [basis.T for basis in bases])


def _turned(x: Tensor, bases: list[Tensor]) -> Tensor:
    for basis in bases:
        x = (x.flatten(1).T @ basis).reshape(*x.shape[1:], -1)
    return x
