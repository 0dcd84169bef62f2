"""Learnable steps that no parameter value can take out of a method's region."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpd._core.batch import constant
from torchpd.methods._base import Method, Steps
from torchpd.methods._steps import Constants, from_parameters, initial_parameters

_MARKS = "unit_free", "filtered_start"


class LearnedSteps(nn.Module):
    """One free number for each of a method's parameters and each distinct iteration.

    Steps that keep changing can diverge although each is inside the region. So with
    `per_iteration`, the last quarter of the iterations, and any run beyond them, share one step.
    """

    # The first release learned its numbers in the units that a problem came in, and they keep that
    # meaning. A key marks the newer states, since a copied dictionary loses `_version`.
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
        self.names, self.unit_free, self.filtered_start = tuple(initial), True, True
        for name, value in initial.items():
            self.register_parameter(name, nn.Parameter(torch.full((self.count,), value)))

    def forward(self, method: Method, problem: Constants, rate: Tensor, boost: float = 0) -> Steps:
        """Each step as `(count, 1 or B)`. `rate` is the unit of `1/τ`; `boost` adds to `log τ`."""
        raw = {name: constant(getattr(self, name), problem.L)[:, None] for name in self.names}
        raw["tau"] = raw["tau"] + boost
        return from_parameters(method, problem, raw, rate)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for mark in _MARKS:
            if getattr(self, mark):
                destination[prefix + mark] = self.get_parameter("tau").new_ones(())

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        for mark in _MARKS:
            is_marked = state.pop(prefix + mark, None) is not None
            if prefix + "tau" in state:
                setattr(self, mark, is_marked)
        super()._load_from_state_dict(state, prefix, *rest)


def by_iteration(table: Steps) -> list[Steps]:
    columns: list[tuple[Tensor, ...]] = [values.unbind(0) for values in table.values()]
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
