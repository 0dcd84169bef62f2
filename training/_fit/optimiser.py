"""A matrix optimiser for the network's convolutions and Adam for the rest, on one schedule."""

import math
from typing import Any

import torch
from torch import nn

from torchpd.layers import LearnedTV
from torchpd.training._fit.muon import Muon

WARM_UP = 50
SCALAR_BOOST = 5  # steps and offsets are logarithms, and have far to go
HEAD_BOOST = 0.25


class Optimiser:
    """Its rate warms up from the step `first`, where an extended run takes up its new schedule."""

    parts: list[torch.optim.Optimizer]

    def __init__(self, lr: float, steps: int, first: int) -> None:
        self.lr, self.steps, self.first = lr, steps, first

    def decay(self, step: int) -> float:
        raise NotImplementedError

    def step(self, step: int) -> None:
        """Update at the rate of `step`, and clear the gradients."""
        rate = self.lr * min(1, (step - self.first + 1) / WARM_UP) * self.decay(step)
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


class ForStages(Optimiser):
    """Muon on a linear decay. The head starts small, and Adam lets it stay so."""

    def __init__(self, model: nn.Module, lr: float, steps: int, first: int) -> None:
        super().__init__(lr, steps, first)
        named = dict(model.named_parameters())
        head = named.pop("network.head.weight")
        kernels = [parameter for parameter in named.values() if parameter.ndim == 4]
        scalars = [parameter for parameter in named.values() if parameter.ndim < 4]
        groups: list[dict[str, Any]] = [
            {"params": [head], "boost": HEAD_BOOST},
            {"params": scalars, "boost": SCALAR_BOOST},
        ]
        self.parts = [Muon(kernels, 0.05), torch.optim.Adam(groups, betas=(0.9, 0.99))]

    def decay(self, step: int) -> float:
        return 1 - step / self.steps


class ForOnePrediction(Optimiser):
    """Muon on a cosine: in a run of minutes, its orthogonalised updates get further than Adam's."""

    def __init__(self, model: nn.Module, lr: float, steps: int, first: int) -> None:
        super().__init__(lr, steps, first)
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

    def decay(self, step: int) -> float:
        return (1 + math.cos(math.pi * step / self.steps)) / 2

    def step(self, step: int) -> None:
        for matrix, kernel in zip(self.matrices, self.kernels, strict=True):
            if kernel.grad is not None:  # its user may have frozen it
                matrix.grad, kernel.grad = kernel.grad.reshape(matrix.shape), None
        super().step(step)


def optimiser_for(model: LearnedTV, lr: float, steps: int, first: int = 0) -> Optimiser:
    return (ForStages if model.stages else ForOnePrediction)(model, lr, steps, first)
