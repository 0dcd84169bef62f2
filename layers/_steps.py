"""Learnable steps that no parameter value can take out of a method's region."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpd._core.batch import bounded_exp, constant
from torchpd._engine.preconditioning import RELAXATION
from torchpd._engine.splitting import Tuning
from torchpd._engine.stepping import Tabulated
from torchpd._problem import BoundProblem
from torchpd.layers._legacy import Marked
from torchpd.methods._base import Method, Steps
from torchpd.methods._steps import from_parameters, initial_parameters, logit

# Stored parameters get their meaning from these, so none may change.
# The parts of the parameter `metric`: the three of a `Tuning`, and the relaxation.
METRIC_PARTS = 4, 4, 6, 1
METRIC_RANGE = 6.0  # tuned: a factor of the metric stays within e^±6, and cannot overflow
FIRST_EXCESS = 0.02  # tuned: it costs few iterations, and has a gradient that can be followed
FIRST_RELAXATION = logit(RELAXATION / 2)


class LearnedSteps(Marked):
    """One free number for each of a method's parameters and each distinct iteration.

    Steps that keep changing can diverge although each is inside the region. So with
    `per_iteration`, the last quarter of the iterations, and any run beyond them, share one step.

    With `has_metric` there is a further parameter, `metric`, whose zeros stand for the default.
    A `state_dict` without it takes it away, so that a stored layer keeps its iteration.
    """

    marks = "unit_free", "filtered_start"
    # The first release learned its numbers in the units that a problem came in.
    unit_free = False
    # Up to format 2, steps were learned from the plain back-projection, whatever the operator.
    filtered_start = False

    def __init__(
        self,
        method: Method,
        iterations: int,
        per_iteration: bool,
        balance: float,
        has_metric: bool = False,
    ) -> None:
        super().__init__()
        tail = max(2, iterations // 4)
        self.count = max(1, iterations - tail + 1) if per_iteration else 1
        initial = initial_parameters(method, balance)
        self.names = tuple(initial)
        for name, value in initial.items():
            self.register_parameter(name, nn.Parameter(torch.full((self.count,), value)))
        self.set_metric(has_metric)

    @property
    def has_metric(self) -> bool:
        return "metric" in self._parameters

    def tuning(self, like: Tensor) -> Tuning:
        """Positive and finite factors, for any finite parameter."""
        factors = bounded_exp(constant(self.metric, like)[:-1], METRIC_RANGE)
        steps, growth, excess = factors.split(METRIC_PARTS[:3])
        return Tuning(steps, growth, FIRST_EXCESS * excess)

    def forward(
        self, method: Method, problem: BoundProblem, rate: Tensor, boost: float = 0
    ) -> list[Steps]:
        """The schedule. `rate` is the unit of `1/τ`, and `boost` adds to `log τ`."""
        raw = {name: constant(getattr(self, name), problem.L) for name in self.names}
        if boost:
            raw["tau"] = raw["tau"] + boost
        if self.has_metric:
            metric, used = constant(self.metric, problem.L), {"tau", "sigma", *method.intervals({})}
            if "rho" in used and "rho" not in raw:
                raw["rho"] = metric[-1:].expand(self.count) + FIRST_RELAXATION
            # DistributedDataParallel wants a gradient for each parameter, whichever a call uses.
            unused = [metric, *(value for name, value in raw.items() if name not in used)]
            for value in unused if torch.is_grad_enabled() else ():
                raw["tau"] = raw["tau"] + (0 * value).sum()
        if self.count == 1:
            return [from_parameters(method, problem, raw, rate)]
        columns = {name: value[:, None] for name, value in raw.items()}
        return list(Tabulated(from_parameters(method, problem, columns, rate)))

    def set_metric(self, has_metric: bool) -> None:
        """Add or remove the parameter `metric`."""
        if has_metric and not self.has_metric:
            self.metric = nn.Parameter(self.get_parameter("tau").new_zeros(sum(METRIC_PARTS)))
        elif self.has_metric and not has_metric:
            del self.metric

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if prefix + "tau" in state:
            self.set_metric(prefix + "metric" in state)
        super()._load_from_state_dict(state, prefix, *rest)
