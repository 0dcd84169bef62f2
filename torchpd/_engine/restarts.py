"""When to restart, after PDLP (Applegate et al., 2021)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import choose

# Tuned, but it must be finite: the convergence proof needs the steps to stop changing.
MOST_RESTARTS = 100
# Cited (PDLP): restart when the error falls to the first share, or to the second and then rises.
ENOUGH_DECAY, SOME_DECAY = 0.2, 0.8


class Epoch(NamedTuple):
    """Each sample's last restart: its point, error and iteration, and how many there were."""

    x: Tensor
    y: Tensor
    error: Tensor
    start: Tensor
    restarts: Tensor
    last_error: Tensor  # at the last review

    @classmethod
    def first(cls, x: Tensor, y: Tensor) -> "Epoch":
        zero = x.real.new_zeros(len(x))
        return cls(x.detach(), y.detach(), zero + torch.inf, zero, zero, zero + torch.inf)

    def is_over(self, error: Tensor, done: int, longest: float) -> Tensor:
        """Whether to restart. An epoch takes at most the share `longest` of all iterations."""
        turned = (error <= SOME_DECAY * self.error) & (error > self.last_error)
        due = (error <= ENOUGH_DECAY * self.error) | turned | (done - self.start >= longest * done)
        return due & (self.restarts < MOST_RESTARTS)

    def following(self, due: Tensor, x: Tensor, y: Tensor, error: Tensor, done: int) -> "Epoch":
        return Epoch(
            choose(due, x.detach(), self.x),
            choose(due, y.detach(), self.y),
            torch.where(due, error, self.error),
            torch.where(due, done, self.start),
            self.restarts + due,
            error,
        )
