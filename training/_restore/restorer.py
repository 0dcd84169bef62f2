"""Restores one image or volume of any size, from measurements scaled to about [0, 1]."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchpd.layers import LearnedTV
from torchpd.layers.learned._base import Model
from torchpd.layers.noise._consistency import complaint_about, projected
from torchpd.operators import Operator
from torchpd.training._tasks.base import Measured, Task


@functools.cache
def shipped(name: str) -> LearnedTV:
    return LearnedTV.pretrained(name)


def restoring_model(is_colour: bool) -> LearnedTV:
    return shipped("restore-color" if is_colour else "restore-gray")


@dataclass(frozen=True)
class Restorer(ABC):
    task: Task
    typical_noise: float  # in 255ths, for when the noise cannot be estimated
    model: Model | None  # None for a shipped model, or for classical TV
    device: torch.device
    iterations: int | None = None
    is_crop: bool = False  # a blurred image may be part of a larger scene
    is_classical: bool = False
    is_told: bool = False  # the user gave the noise level
    strength: float = 1.0  # a factor on the noise level
    is_consistent: bool = True  # a model's result is made to agree with the measurements
    # What to tell the user: the noise levels that were used, and warnings with their severity.
    found: list[float] = field(default_factory=list)
    complaints: list[tuple[float, str]] = field(default_factory=list)

    @property
    def takes_level(self) -> bool:
        """Whether a model is told the noise. One for a single operator trained without it."""
        if self.model is None:
            return not self.is_classical
        return self.task.is_denoising or self.model._kind.is_general

    @torch.no_grad()
    def __call__(self, given: Measured) -> Tensor:
        """The image `(C, [Z,] H, W)`, on the CPU."""
        y = given.y
        is_shipped = self.model is None and not self.is_classical
        if is_shipped and len(y) > 1 and not given.has_coils and (y == y[:1]).all():
            x = self(given.channels(slice(1)))  # its colours share their noise
            return x.expand(len(y), *x.shape[1:])
        return self._restored(given)

    def chosen_weight(self, given: Measured) -> float:
        """The weight of classical TV that best predicts measurements that it does not see."""
        raise NotImplementedError

    @abstractmethod
    def _restored(self, given: Measured) -> Tensor: ...

    def _consistent(
        self,
        x: Tensor,
        y: Tensor,
        operator: Operator | None,
        noise: Tensor | float,
        correlation: Tensor | float = 1.0,
    ) -> Tensor:
        if not self.is_consistent:
            return x
        factor = max(1, self.strength) if self.takes_level else 1
        result = projected(x, y, operator, factor * noise, correlation)
        if (complaint := complaint_about(result)) is not None:
            severity = result.correction.item() if result.agrees else math.inf
            self.complaints.append((severity, complaint))
        return result.x

    def _learned(
        self, model: Model, y: Tensor, operator: Operator | None, noise: float | None
    ) -> Tensor:
        """A colour model takes each channel of any other image as a grey picture."""
        is_grey = model.channels == 3 and y.shape[1] == 1 and not model.blind
        y = y.expand(-1, 3, *y.shape[2:]) if is_grey else y
        model, y = model.to(self.device), y.to(self.device)
        x = model(y, operator, noise=noise, iterations=self.iterations)
        return x.mean(1, keepdim=True) if is_grey else x
