"""Learnable steps that no parameter value can take out of a method's region."""

import torch
from torch import Tensor, nn

from torchpd._core.batch import constant
from torchpd.layers._legacy import Marked
from torchpd.methods._base import Method, Steps
from torchpd.methods._steps import Constants, from_parameters, initial_parameters


class LearnedSteps(Marked):
    """One free number for each of a method's parameters and each distinct iteration.

    Steps that keep changing can diverge although each is inside the region. So with
    `per_iteration`, the last quarter of the iterations, and any run beyond them, share one step.
    """

    marks = "unit_free", "filtered_start"
    # The first release learned its numbers in the units that a problem came in.
    unit_free = False
    # Up to format 2, steps were learned from the plain back-projection, whatever the operator.
    filtered_start = False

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

    def forward(self, method: Method, problem: Constants, rate: Tensor, boost: float = 0) -> Steps:
        """Each step as `(count, 1 or B)`. `rate` is the unit of `1/τ`; `boost` adds to `log τ`."""
        raw = {name: constant(getattr(self, name), problem.L)[:, None] for name in self.names}
        raw["tau"] = raw["tau"] + boost
        return from_parameters(method, problem, raw, rate)


def by_iteration(table: Steps) -> list[Steps]:
    columns: list[tuple[Tensor, ...]] = [values.unbind(0) for values in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
