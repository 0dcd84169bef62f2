"""Learnable steps that no parameter value can take out of a method's region."""

import torch
from torch import Tensor, nn

from torchpd._batch import constant
from torchpd._loop import Steps
from torchpd.methods._base import Method
from torchpd.methods._steps import Constants, from_parameters, initial_parameters


class LearnedSteps(nn.Module):
    """One free number for each of a method's parameters and each distinct iteration.

    Steps that keep changing can diverge although each is inside the region. So with
    `per_iteration`, the last quarter of the iterations, and any run beyond them, share one step.
    """

    def __init__(
        self, method: Method, iterations: int, per_iteration: bool, balance: float
    ) -> None:
        super().__init__()
        tail = max(2, iterations // 4)
        self.count = max(1, iterations - tail + 1) if per_iteration else 1
        initial = initial_parameters(method, balance)
        self.names = tuple(initial)
        for name, value in initial.items():
            self.register_parameter(name, nn.Parameter(torch.full((self.count,), value)))

    def forward(self, method: Method, problem: Constants, boost: float = 0.0) -> Steps:
        """Each step as `(count, 1 or B)`. `boost` is added to the logarithm of τ."""
        raw = {name: constant(getattr(self, name), problem.L)[:, None] for name in self.names}
        raw["tau"] = raw["tau"] + boost
        return from_parameters(method, problem, raw)


def by_iteration(table: Steps) -> list[Steps]:
    columns: list[tuple[Tensor, ...]] = [values.unbind(0) for values in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
