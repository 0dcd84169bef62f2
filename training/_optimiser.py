"""Muon for the network's inner convolutions and Adam for the rest, on one schedule."""

import math
from typing import Any

import torch
from torch import nn

WARM_UP = 50
SCALAR_BOOST = 5  # steps and offsets are logarithms, and have far to go


class Optimiser:
    """In a run of minutes, Muon's orthogonalised updates get further than Adam's.

    The rate warms up from the step `first`, where an extended run takes up its new schedule.
    """

    def __init__(self, model: nn.Module, lr: float, steps: int, first: int = 0) -> None:
        self.lr, self.steps, self.first = lr, steps, first
        self.kernels: list[nn.Parameter] = []
        scalars, others = [], []
        for name, parameter in model.named_parameters():
            if name.startswith("network.") and parameter.ndim >= 4 and "head" not in name:
                self.kernels.append(parameter)
            elif ".steps." in name or name.endswith("offset"):
                scalars.append(parameter)
            else:
                others.append(parameter)
        # Muon takes matrices, so it updates views of the kernels.
        self.matrices = [kernel.detach().view(len(kernel), -1) for kernel in self.kernels]
        muon = torch.optim.Muon(self.matrices, weight_decay=0.05, adjust_lr_fn="match_rms_adamw")
        groups: list[dict[str, Any]] = [
            {"params": others},
            {"params": scalars, "boost": SCALAR_BOOST},
        ]
        self.parts = [muon, torch.optim.Adam(groups, betas=(0.9, 0.99))]

    def step(self, step: int) -> None:
        """Update at the rate of `step` on a warm-up and cosine decay, and clear the gradients."""
        warmth = min(1, (step - self.first + 1) / WARM_UP)
        rate = self.lr * warmth * (1 + math.cos(math.pi * step / self.steps)) / 2
        for matrix, kernel in zip(self.matrices, self.kernels, strict=True):
            assert kernel.grad is not None
            matrix.grad, kernel.grad = kernel.grad.reshape(matrix.shape), None
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = rate * group.get("boost", 1)
            part.step()
            part.zero_grad()

    def state_dict(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self.parts]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)
