"""Random numbers from one generator, so that a step of training can be repeated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Draws:
    generator: torch.Generator

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=self.generator).item()

    def around(self, low: float, high: float) -> float:
        """Uniform in its logarithm."""
        return float(low * (high / low) ** self.between(0, 1))

    def chance(self, probability: float) -> bool:
        return self.between(0, 1) < probability

    def choice(self, odds: Mapping[Choice, float]) -> Choice:
        weights = torch.tensor(list(odds.values()), dtype=torch.float32)
        return list(odds)[int(torch.multinomial(weights, 1, generator=self.generator))]

    def normal(self, shape: Sequence[int]) -> Tensor:
        return torch.randn(tuple(shape), generator=self.generator)
