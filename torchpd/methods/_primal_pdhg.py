"""PDHG as a primal method, and its acceleration (Malitsky)."""

import torch
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._core.checks import check_choice
from torchpd._core.devices import fails
from torchpd._problem import BoundProblem
from torchpd.methods._alm import EqualityMethod
from torchpd.methods._base import Method, State, Steps, refusal


class PrimalPDHG(EqualityMethod):
    """PDHG written as a primal method (Malitsky), for `f(x) + g(x)` subject to `Kx = b`.

    With `s` the mean of the first `k` iterates,

        x⁺ = prox_τg(x − τ∇f(x) − τσK*(K(x + k·s) − (k+1)b)).

    It converges for `τσL < 1 − τ·Lf`. If `Kx = b` has no solution, `x` tends to the minimiser over
    the least-squares solutions. The last term is kept as a compensated running sum, because as
    written it subtracts two growing terms and drifts in float32. The shapes are `Method`'s.

    Args:
        space: Where the running sum lives: "primal" for the shape of `x`, or "dual" for that of
            `b`, which is cheaper with few constraints.
    """

    name = "primal-pdhg"
    region = "tau·sigma·L < 1 − tau·Lf"
    smooth_limit = 1.0

    def __init__(self, space: str = "primal") -> None:
        check_choice("space", space, ("primal", "dual"))
        self.space = space

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 1 - 2 * ell

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        total = problem.K.adjoint(y) if self.space == "primal" else y
        return {"x": x, "y": y, "ahead": x, "total": total, "lost": torch.zeros_like(total)}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        K, x, primal = problem.K, state["x"], self.space == "primal"
        tau = per_sample(steps["tau"], x)
        rise = per_sample(steps["sigma"], state["y"]) * self.violation(problem, K(state["ahead"]))
        addend = (K.adjoint(rise) if primal else rise) - state["lost"]
        total = state["total"] + addend
        pull = total if primal else K.adjoint(total)
        new_x = problem.g.prox(x - tau * problem.descent(x, pull), tau)
        return {
            "x": new_x,
            "y": state["y"] + rise if primal else total,
            "ahead": new_x + (new_x - x),
            "total": total,
            "lost": (total - state["total"]) - addend,
        }


class AcceleratedPDHG(Method):
    """PDHG for a `γ`-strongly convex `g`, with `τ⁺ = θτ`, `σ⁺ = σ/θ` and `θ = 1/sqrt(1 + γτ)`:

        y⁺ = prox_σh*(y + σK(x + θ(x − x⁻))),      x⁺ = prox_τg(x − τ(∇f(x) + K*y⁺))

    `‖x − x*‖² = O(1/k²)`. "tau" and "sigma" are the first steps. Its ergodic mean `s` weighs
    each iterate by its `σ`, and under the constraint `Kx = b` has `‖Ks − b‖² = O(1/k⁴)`.

    `x` and `y` are `(B, ...)`, and each stepsize is `(1,)` or `(B,)`.
    """

    name = "accelerated-pdhg"
    region = "tau·sigma·L ≤ 1 − tau·Lf"
    smooth_limit = 1.0
    _includes_edge = True

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 1 - 2 * ell

    def objection(self, problem: BoundProblem) -> str | None:
        message = "it needs a strongly convex g"
        flat = not problem.has_g or fails((problem.convexity <= 0).all(), f"{self.name}: {message}")
        return refusal(problem, "l") or (message if flat else None)

    def mean_weight(self, state: State) -> Tensor:
        return 1 / state["decay"]

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return {"x": x, "y": y, "ahead": x, "decay": x.real.new_ones(x.shape[0])}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y, decay = state["x"], state["y"], state["decay"]
        sigma = per_sample(steps["sigma"] / decay, y)
        y = problem.h.prox_conjugate(y + sigma * problem.K(state["ahead"]), sigma)
        tau = per_sample(steps["tau"] * decay, x)
        new_x = problem.g.prox(x - tau * problem.descent(x, problem.K.adjoint(y)), tau)
        theta = torch.rsqrt(1 + problem.convexity * steps["tau"] * decay)
        ahead = new_x + per_sample(theta, x) * (new_x - x)
        return {"x": new_x, "y": y, "ahead": ahead, "decay": decay * theta}
