"""Muon for the network's convolutions and Adam for the rest, on one schedule."""

from typing import Any

import torch

from torchpd.layers._legacy import current_muon_state
from torchpd.layers.learned.kinds._recipe import Recipe
from torchpd.training._fit.muon import Muon

WARM_UP, WEIGHT_DECAY, BETAS = 50, 0.05, (0.9, 0.99)  # tuned; the warm-up is in steps


class Optimiser:
    """The model's `kind` gives the groups of parameters, and the decay of the rate over `steps`.

    The rate warms up from the step `first`, where an extended run takes up its new schedule.
    """

    def __init__(self, kind: Recipe, lr: float, steps: int, first: int) -> None:
        self.decay, self.lr, self.steps, self.first = kind.decay, lr, steps, first
        kernels, others = kind.parameter_groups()
        self.muon = Muon(kernels, WEIGHT_DECAY)
        groups = [{"params": parameters, "boost": boost} for parameters, boost in others]
        self.adam = torch.optim.Adam(groups, betas=BETAS)

    def step(self, step: int) -> None:
        """Update at the rate of `step`, and clear the gradients."""
        rate = self.lr * min(1, (step - self.first + 1) / WARM_UP) * self.decay(step / self.steps)
        for part in (self.muon, self.adam):
            for group in part.param_groups:
                group["lr"] = rate * group.get("boost", 1)
            part.step()
            part.zero_grad()

    def state_dict(self) -> list[dict[str, Any]]:
        return [self.muon.state_dict(), self.adam.state_dict()]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        muon, adam = states
        self.muon.load_state_dict(current_muon_state(muon, self.muon.param_groups[0]["params"]))
        self.adam.load_state_dict(adam)
