"""The fast and the extended variants of G-AFBA (Bai, Chen: sections 4 and 5)."""

import copy
import math
from collections.abc import Mapping
from numbers import Real
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import dot, per_sample, ratio
from torchpd._core.linalg import conjugate_gradients
from torchpd._problem import BoundProblem
from torchpd.methods._base import Interval, Method, State, Steps, StepsizeError, refusal
from torchpd.methods._gafba import GAFBA, correct, correction_gains, predict


class FastGAFBA(GAFBA):
    """G-AFBA whose proxes act on running averages, with `1/ν` growing by one an iteration:

        x̌⁺ = prox_ντg((1−ν)x̌ + ν(x − τK*y))                     x̃ = (x̌⁺ − (1−ν)x̌)/ν
        y̌⁺ = prox_νσh*((1−ν)y̌ + ν(y + σK(x̃ + α(x̃ − x))))        ỹ = (y̌⁺ − (1−ν)y̌)/ν

    followed by G-AFBA's correction of `x̃, ỹ`. The squared step between answers is `O(1/k²)`.

    The shapes are `GAFBA`'s.
    """

    name = "fast-gafba"

    def __init__(self) -> None:
        super().__init__()

    def objection(self, problem: BoundProblem) -> str | None:
        return refusal(problem, "fl")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return super().init(problem, x, y, steps) | {"count": x.real.new_ones(x.shape[0])}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        K, x, y, count = problem.K, state["next_x"], state["next_y"], state["count"] + 1
        mean_x, mean_y = state["x"], state["y"]

        tau, nu = per_sample(steps["tau"], x), per_sample(1 / count, x)
        new_x = problem.g.prox(mean_x + nu * (x - tau * K.adjoint(y) - mean_x), nu * tau)
        x_tilde = mean_x + (new_x - mean_x) / nu

        sigma, nu = per_sample(steps["sigma"], y), per_sample(1 / count, y)
        push = K(x_tilde + per_sample(steps["alpha"], x) * (x_tilde - x))
        new_y = problem.h.prox_conjugate(mean_y + nu * (y + sigma * push - mean_y), nu * sigma)
        y_tilde = mean_y + (new_y - mean_y) / nu

        gains = correction_gains(*self._all_steps(steps))
        x, y = correct(problem, x, y, (x_tilde, y_tilde), gains)
        return {"x": new_x, "y": new_y, "next_x": x, "next_y": y, "count": count}


class ExtendedGAFBA(Method):
    """G-AFBA's predictors `ũ`, followed by a Newton-like correction of `u = (x, y)`.

        u⁺ = u − γβ Q⁻ᵀ(u − ũ),   Q = [[1/τ, −K*], [−αK, 1/σ]],   β = ‖u − ũ‖²_(Q+Qᵀ) / 2‖u − ũ‖²

    It solves `min g(x) + h(Kx)`, and converges for `τσL < 4/(1 + α)²` and `0 < γ < 2`. That is no
    bound at `α = −1`, so default and learned steps also keep `τσL < 16`. It runs in the variables
    `x/√τ, y/√σ`, where `β` has no units. The shapes are `Method`'s.

    Args:
        inner_iterations: How many conjugate-gradient steps on `I − ατσK*K` apply `Q⁻ᵀ`. None are
            needed at `α = 0`.
        alpha: Any finite number. With None it is a step, which a layer learns within [0, 1].
    """

    name = "extended-gafba"
    region = "tau·sigma·L < 4/(1 + alpha)²"
    alpha: float | None = None

    def __init__(self, inner_iterations: int = 12, alpha: float | None = None) -> None:
        if alpha is not None and not math.isfinite(alpha):
            raise StepsizeError(f"extended-gafba needs a finite alpha, but alpha = {alpha}")
        self.inner_iterations = 0 if alpha == 0 else inner_iterations
        self.alpha = alpha

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        free = {"alpha": Interval(0.0, 1.0, 0.1, closed=True)} if self.alpha is None else {}
        return free | {"gamma": Interval(0.0, 2.0, 1.5)}

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 4 / (1 + self._alpha(steps) + torch.zeros_like(ell)) ** 2

    def objection(self, problem: BoundProblem) -> str | None:
        return refusal(problem, "fl")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return {"x": x, "y": y, "next_x": x, "next_y": y}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        K, x, y = problem.K, state["next_x"], state["next_y"]
        tau, sigma, alpha = steps["tau"], steps["sigma"], self._alpha(steps)
        x_bar, y_bar = predict(problem, x, y, tau, sigma, alpha)
        px, dy = x - x_bar, y - y_bar
        image, length = K(px), dot(px, px) / tau + dot(dy, dy) / sigma
        beta = 1 - (1 + alpha) * ratio(dot(image, dy), length)

        # Eliminating the dual block of Qᵀ(px, py) = (dx/τ, dy/σ) leaves one primal system.
        if self.inner_iterations:
            coupling = per_sample(alpha * tau * sigma, x)
            px = conjugate_gradients(
                lambda v: v - coupling * K.adjoint(K(v)),
                px + per_sample(alpha * tau, x) * K.adjoint(dy),
                self.inner_iterations,
            )
            image = K(px)
        py = dy + per_sample(sigma, y) * image
        gain = steps["gamma"] * beta
        x, y = x - per_sample(gain, x) * px, y - per_sample(gain, y) * py
        return {"x": x_bar, "y": y_bar, "next_x": x, "next_y": y}

    def _alpha(self, steps: Steps) -> Tensor:
        return steps["alpha"] if self.alpha is None else torch.full_like(steps["gamma"], self.alpha)

    def _admitted(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        free = {"alpha": Interval(-math.inf, math.inf, 0.1)} if self.alpha is None else {}
        return self.intervals(steps) | free

    def _useful_limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 4 / ((1 + self._alpha(steps) + torch.zeros_like(ell)) ** 2).clamp(min=0.25)

    def _given(self, steps: Mapping[str, object]) -> Self:
        method, alpha = copy.copy(self), steps.get("alpha")
        if isinstance(alpha, Real) and alpha == 0:
            method.inner_iterations = 0
        return method
