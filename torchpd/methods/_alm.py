"""The double-proximal augmented Lagrangian methods (Bai, Rao, Sun), for `Kx = b`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._base import Interval, Method, State, Steps, refusal


class EqualityMethod(Method):
    """A method for the constraint `Kx = b`."""

    _refuses = "l"

    def objection(self, problem: BoundProblem) -> str | None:
        if problem.h.as_equality() is None:
            return "it needs the constraint h=Equals(b)"
        return refusal(problem, self._refuses)

    def violation(self, problem: BoundProblem, image: Tensor) -> Tensor:
        """`Kx − b`, from `image = Kx`.

        Args:
            problem: A problem whose `h` is `Equals(b)`.
            image: `Kx`, of shape `(B, ...)`.
        """
        target = problem.h.as_equality()
        assert target is not None
        return image - target


class LPALM(EqualityMethod):
    """The linearised double-proximal ALM (Bai, Rao, Sun), for `f + g` subject to `Kx = b`.

        x⁺ = prox_τg(x − τ(K*y + ∇f(x))),      y⁺ = y + σ(γ(Kx⁺ − b) + K(x⁺ − x))

    It converges for `τσL(2 + γ)/4 + τ·Lf/2 < 1` and `0 < γ < 2`. The steps are named "tau", "sigma"
    and "gamma". The shapes are `Method`'s.
    """

    name = "lp-alm"
    region = "tau·sigma·L·(2 + gamma)/4 + tau·Lf/2 < 1"

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        return {"gamma": Interval(0.0, 2.0, 1.0)}

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 4 * (1 - ell) / (2 + steps["gamma"])

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return {"x": x, "y": y, "image": problem.K(x)}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y = state["x"], state["y"]
        tau = per_sample(steps["tau"], x)
        x = problem.g.prox(x - tau * problem.descent(x, problem.K.adjoint(y)), tau)
        image = problem.K(x)
        rise = per_sample(steps["gamma"], y) * self.violation(problem, image)
        y = y + per_sample(steps["sigma"], y) * (rise + image - state["image"])
        return {"x": x, "y": y, "image": image}


class DPALM(LPALM):
    """The double-proximal ALM: `LPALM` without `f`.

    It converges for `τσL(2 + γ)/4 < 1` and `0 < γ < 2`. The shapes are `Method`'s.
    """

    name = "dp-alm"
    region = "tau·sigma·L·(2 + gamma)/4 < 1"
    _refuses = "fl"


class RPALM(DPALM):
    """DP-ALM with relaxation: `u⁺ = u + η(û − u)`, where `û` is DP-ALM's step from `u = (x, y)`.

    The answer is `û`. It converges for `0 < η < 2`, `0 < γη < 2` and `τσL·c < 1`, where

        c = η(2 + γ(2 − η))/4   if 2η + γη(2 − η) ≥ 2,      c = 1/((2 − η)(2 − γη))   otherwise.

    The steps are named "tau", "sigma", "eta" and "gamma". The shapes are `Method`'s.
    """

    name = "rp-alm"
    region = "tau·sigma·L·c(eta, gamma) < 1"

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        high = 2 / steps["eta"] if "eta" in steps else 2.0
        return {"eta": Interval(0.0, 2.0, 1.2), "gamma": Interval(0.0, high, 1.0)}

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        eta, gamma = steps["eta"], steps["gamma"]
        return torch.zeros_like(ell) + torch.where(
            2 * eta + gamma * eta * (2 - eta) >= 2,
            4 / (eta * (2 + gamma * (2 - eta))),
            (2 - eta) * (2 - gamma * eta),
        )

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        start = super().init(problem, x, y, steps)
        return {"x": x, "y": y} | {f"next_{key}": value for key, value in start.items()}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        old = {key: state[f"next_{key}"] for key in ("x", "y", "image")}
        new = super().step(problem, old, steps)
        return {"x": new["x"], "y": new["y"]} | {
            f"next_{key}": value + per_sample(steps["eta"], value) * (new[key] - value)
            for key, value in old.items()
        }


class ProximalALM(DPALM):
    """The optimal proximal ALM (He, Ma, Yuan), which has DP-ALM's region:

    x⁺ = prox_τg(x − τK*(y + σ(Kx − b))),      y⁺ = y + γσ(Kx⁺ − b)

    The shapes are `LPALM`'s.
    """

    name = "proximal-alm"

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y = state["x"], state["y"]
        tau, sigma = per_sample(steps["tau"], x), per_sample(steps["sigma"], y)
        pull = problem.K.adjoint(y + sigma * self.violation(problem, state["image"]))
        x = problem.g.prox(x - tau * pull, tau)
        image = problem.K(x)
        y = y + per_sample(steps["gamma"], y) * sigma * self.violation(problem, image)
        return {"x": x, "y": y, "image": image}
