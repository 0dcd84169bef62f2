"""What a method must say: its step, and the region in which that step converges."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar
from torchpd._core.tree import filled, leaves
from torchpd._problem import BoundProblem
from torchpd.methods._metrics import Scaling

State = dict[str, Any]
Steps = dict[str, Tensor]


class StepsizeError(ValueError):
    """Steps lie outside the region in which the method is proven to converge."""


class Interval(NamedTuple):
    """The range and the default of one of a method's parameters.

    Args:
        low: The lower end, a number or `(B,)`.
        high: The upper end, a number or `(B,)`.
        default: The value that `solve` uses, and at which a layer starts.
        closed: Whether a user may fix the parameter at either end.
    """

    low: Scalar
    high: Scalar
    default: float
    closed: bool = False


class Method(ABC):
    """A primal-dual iteration, with the region of stepsizes in which it converges.

    A subclass defines `step` and `limit`. It then gets stopping, gradients and learnable stepsizes.
    Every region has the form

        τ·Lf < smooth_limit,      τσL / limit(steps, τ·Lf/2) + σ·Ll/2 < 1,

    with each other parameter in its interval. Here `τ` and `σ` are the primal and dual stepsizes,
    `L ≥ ‖K‖²`, and `Lf` and `Ll` are the Lipschitz constants of `∇f` and `∇l*`.

    The iterates `x` and `y` are `(B, ...)`, and each stepsize is `(1,)` or `(B,)`.

    Attributes:
        name: The method's name in messages.
        region: The region as error messages state it.
        smooth_limit: The bound on `τ·Lf`.
    """

    name = "method"
    region = "tau·sigma·L < limit"  # how error messages state `limit`
    smooth_limit = 2.0
    _includes_edge = False  # whether the proof also covers the boundary of the region

    def __repr__(self) -> str:
        return self.name

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        """The ranges of the parameters other than τ and σ, by name.

        Args:
            steps: The parameters chosen so far. A range may depend on those that come before it.
        """
        return {}

    @abstractmethod
    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        """The bound on `t = τσL`, for `ell = τ·Lf/2`. It must not grow with `ell`.

        Args:
            steps: The method's parameters, by name.
            ell: `τ·Lf/2`, of shape `(1,)` or `(B,)`.
        """

    def objection(self, problem: BoundProblem) -> str | None:
        """Why the method does not fit `problem`, or None if it does.

        Args:
            problem: The problem to be solved.
        """
        return refusal(problem, "l")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        """The first state: a dictionary of tensors with the batch first, including "x" and "y".

        Args:
            problem: The problem to be solved.
            x: The primal start.
            y: The dual start.
            steps: The first iteration's parameters, by name.
        """
        return {"x": x, "y": y}

    @abstractmethod
    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        """One iteration. It returns the next state, whose "x" and "y" are the current answer.

        Args:
            problem: The problem to be solved.
            state: What `init` or the previous step returned. It must not be changed in place.
            steps: "tau", "sigma" and the parameters of `intervals`, each `(1,)` or `(B,)`.
        """

    def slack(self, problem: BoundProblem, steps: Steps) -> Tensor:
        """How much of the region `steps` leave unused: positive inside, at most 1.

        Args:
            problem: The problem, which gives `L`, `Lf` and `Ll`.
            steps: The method's parameters, by name.
        """
        tau, sigma = steps["tau"], steps["sigma"]
        limit = self.limit(steps, tau * problem.Lf / 2)
        used = tau * sigma * problem.L / limit + sigma * problem.Ll / 2
        return 1 - torch.maximum(used, tau * problem.Lf / self.smooth_limit)

    def relaxed_limit(self, rho: float, ell: Tensor) -> Tensor | None:
        """`limit` when the whole state moves `rho` times as far, if that is proven to converge.

        Args:
            rho: The relaxation factor.
            ell: `τ·Lf/2`.
        """
        return None

    def mean_weight(self, state: State) -> Tensor | None:
        """The weight `(B,)` of the next iterate in the ergodic mean, or None for equal weights.

        Args:
            state: The state before the step.
        """
        return None

    def _moved(self, problem: BoundProblem, state: State, change: Tensor, steps: Steps) -> State:
        """`state` with `change` added to `x`, and to all that a first state derives from `x`."""
        x, y = state["x"], state["y"]
        here, there = (self.init(problem, start, y, steps) for start in (x, x + change))

        def shifted(value: Tensor, old: Tensor, new: Tensor) -> Tensor:
            if new is old or not (value.is_floating_point() or value.is_complex()):
                return value
            return new if value is old else value + (new - old)

        def entry(key: str) -> Any:
            return filled(state[key], map(shifted, *(leaves(s[key]) for s in (state, here, there))))

        return state | {key: entry(key) for key in here}

    def _admitted(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        """The ranges of values that the user fixes, which may be wider than `intervals`."""
        return self.intervals(steps)

    def _useful_limit(self, steps: Steps, ell: Tensor) -> Tensor:
        """What default and learned steps stay below."""
        return self.limit(steps, ell)

    def _given(self, steps: Mapping[str, object]) -> Self:
        """This method, made cheaper where the steps that the user fixed allow it."""
        return self

    def _scaling(self, problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
        """The change of variables that the method's metrics ask for, if it has any."""
        return None


def refusal(problem: BoundProblem, terms: str) -> str | None:
    """An objection if `problem` has any of `terms`, a string of the letters f, g and l."""
    present = {"f": problem.f is not None, "g": problem.has_g, "l": problem.l is not None}
    names = {"f": "smooth term f", "g": "prox term g", "l": "infimal convolution l"}
    return next((f"it takes no {names[term]}" for term in terms if present[term]), None)
