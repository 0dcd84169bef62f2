"""What a method must say: its step, and the region in which that step converges."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar
from torchpd._problem import BoundProblem
from torchpd.methods._metrics import Scaling

State = dict[str, Any]
Steps = dict[str, Tensor]


class StepsizeError(ValueError):
    """Steps lie outside the region in which the method is proven to converge."""


class Interval(NamedTuple):
    """The range of a parameter, whose ends are numbers or `(B,)`, and its default."""

    low: Scalar
    high: Scalar
    default: float
    closed: bool = False


class Method:
    """A primal-dual iteration. Every method's region has the form

        τ·Lf < smooth_limit,      τσL / limit(steps, τ·Lf/2) + σ·Ll/2 < 1,

    with each other parameter in its interval. A subclass gives `step` and `limit`; the loop,
    stopping, gradients and learnable steps then work with it.

    `x` and `y` are `(B, ...)`, and each stepsize is `(1,)` or `(B,)`.
    """

    name = "method"
    region = "tau·sigma·L < limit"  # how error messages state `limit`
    smooth_limit = 2.0
    _includes_edge = False

    def __repr__(self) -> str:
        return self.name

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        """The parameters other than τ and σ. A range may depend on the ones before it."""
        return {}

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        """The bound on `t = τσL`, for `ell = τ·Lf/2`. It must not grow with `ell`."""
        raise NotImplementedError

    def objection(self, problem: BoundProblem) -> str | None:
        """Why the method does not fit `problem`, or None if it does."""
        return refusal(problem, "l")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        """The first state: tensors with the batch first, among them the answer "x" and "y"."""
        return {"x": x, "y": y}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        """The next state. Each entry of `steps` has shape `(1,)` or `(B,)`."""
        raise NotImplementedError

    def slack(self, problem: BoundProblem, steps: Steps) -> Tensor:
        """How much of the region `steps` leave unused: positive inside, at most 1."""
        tau, sigma = steps["tau"], steps["sigma"]
        limit = self.limit(steps, tau * problem.Lf / 2)
        used = tau * sigma * problem.L / limit + sigma * problem.Ll / 2
        return 1 - torch.maximum(used, tau * problem.Lf / self.smooth_limit)

    def relaxed_limit(self, rho: float, ell: Tensor) -> Tensor | None:
        """`limit` when the whole state moves `rho` times as far, if that is proven to converge."""
        return None

    def mean_weight(self, state: State) -> Tensor | None:
        """The weight `(B,)` in the ergodic mean of the iterate after `state`, if they differ."""
        return None

    def _admitted(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        """The ranges of values that the user fixes, which may be wider than `intervals`."""
        return self.intervals(steps)

    def _useful_limit(self, steps: Steps, ell: Tensor) -> Tensor:
        """What default and learned steps stay below."""
        return self.limit(steps, ell)

    def _given(self, steps: Mapping[str, Any]) -> Self:
        """This method, made cheaper where the steps that the user fixed allow it."""
        return self

    def _scaling(self, problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
        return None


def refusal(problem: BoundProblem, terms: str) -> str | None:
    """An objection if `problem` has any of `terms`, a string of the letters f, g and l."""
    present = {"f": problem.f is not None, "g": problem.has_g, "l": problem.l is not None}
    names = {"f": "smooth term f", "g": "prox term g", "l": "infimal convolution l"}
    return next((f"it takes no {names[term]}" for term in terms if present[term]), None)
