"""Relaxation, and Halpern's averaging, of a method whose step is an averaged operator."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method, State, Steps, StepsizeError, refusal
from torchpd.methods._metrics import Scaling
from torchpd.methods._registry import as_method


class Relaxation(NamedTuple):
    """The next, the previous and the first state `z`, and Halpern's counter `k + 2`."""

    following: State
    previous: State
    anchor: State
    age: Tensor


class Relaxed(Method):
    """Another method's step `T`, taken `ρ` times as far: `z⁺ = z + ρ(Tz − z)`.

    The answer is `Tz`. With `t = τσL` and `ℓ = τ·Lf/2`, the region is `ℓ < min(1, 2 − ρ)` and

        t < 1 for PAPC,      t < 1 − ℓ/min(1, 2 − ρ) for Condat–Vũ and PDHG.

    The shapes are `Method`'s.

    Args:
        method: "papc", "pdhg", "condat-vu", or a `Method` that defines `relaxed_limit`.
        rho: The factor `ρ`, strictly between 0 and 2. With `halpern` and a linear `f` it may be 2.
        halpern: Whether iteration `k` then moves `z⁺` towards the start by the fraction
            `1/(k + 2)`.
    """

    def __init__(self, method: str | Method, rho: float = 1.5, halpern: bool = False) -> None:
        inner = as_method(method)
        if not (0 < rho < 2 or (rho == 2 and halpern)):
            raise StepsizeError(f"relaxation needs 0 < rho < 2, or 2 with halpern; got {rho}")
        if inner is None or inner.relaxed_limit(rho, torch.zeros((), device="cpu")) is None:
            raise ValueError(
                f"relaxation is proven for 'papc', 'pdhg' and 'condat-vu', got {method!r}; "
                "a method of your own defines relaxed_limit"
            )
        self.method, self.rho, self.halpern = inner, float(rho), bool(halpern)
        self.name = f"relaxed {inner.name}"
        self.region = f"tau·sigma·L < its bound at rho = {rho:g}"
        self.smooth_limit = min(inner.smooth_limit, 2 * (2 - rho) or 2)

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        limit = self.method.relaxed_limit(self.rho, ell)
        assert limit is not None
        return limit

    def objection(self, problem: BoundProblem) -> str | None:
        if self.rho == 2 and problem.f is not None and not problem.f._is_linear:
            return "with rho = 2 its f must be Linear"
        return refusal(problem, "l") or self.method.objection(problem)

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        start = self.method.init(problem, x, y, steps)
        age = x.real.new_full((x.shape[0],), 2.0)
        return {"x": x, "y": y, "relaxation": Relaxation(start, start, start, age)}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        z, _, anchor, age = state["relaxation"]
        new = self.method.step(problem, z, steps)
        following = {key: value.lerp(new[key], self._rho(steps, value)) for key, value in z.items()}
        if self.halpern:
            share, age = age.reciprocal(), age + 1
            following = {
                key: value.lerp(anchor[key], per_sample(share, value).to(value.dtype))
                for key, value in following.items()
            }
        return {"x": new["x"], "y": new["y"], "relaxation": Relaxation(following, z, anchor, age)}

    def _rho(self, steps: Steps, like: Tensor) -> Tensor | float:
        return self.rho

    def _scaling(self, problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
        return self.method._scaling(problem, x, y)
