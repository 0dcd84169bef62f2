"""G-AFBA (Bai, Chen) and its special cases."""

from collections.abc import Mapping
from typing import TypeGuard

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._base import Interval, Method, State, Steps, StepsizeError, refusal


def predict(
    problem: BoundProblem, x: Tensor, y: Tensor, tau: Tensor, sigma: Tensor, alpha: Tensor
) -> Pair:
    """The predictors `x̄, ȳ`. Scaling before `K` is cheaper, as its output is usually larger."""
    tau, alpha = per_sample(tau, x), per_sample(alpha, x)
    x_bar = problem.g.prox(x - tau * problem.descent(x, problem.K.adjoint(y)), tau)
    push = problem.K(per_sample(sigma, x) * (x_bar + alpha * (x_bar - x)))
    return x_bar, problem.h.prox_conjugate(y + push, per_sample(sigma, y))


def correct(problem: BoundProblem, x: Tensor, y: Tensor, predicted: Pair, gains: Pair) -> Pair:
    """The corrected `x⁺, y⁺`."""
    x_bar, y_bar = predicted
    return (
        x_bar - per_sample(gains[0], x) * problem.K.adjoint(y_bar - y),
        y_bar + problem.K(per_sample(gains[1], x) * (x_bar - x)),
    )


def correction_gains(tau: Tensor, sigma: Tensor, alpha: Tensor, mu: Scalar) -> Pair:
    """`(1−α)μτ` for `x`, and `(1−α)(1−μ)σ` for `y`."""
    rest = 1 - alpha
    primal_share = rest * mu
    return primal_share * tau, (rest - primal_share) * sigma


class GAFBA(Method):
    """The generalised asymmetric forward-backward-adjoint iteration (Bai, Chen).

    It solves `min f(x) + g(x) + h(Kx)` by a prediction (left) and a correction (right):

        x̄ = prox_τg(x − τ(K*y + ∇f(x)))         x⁺ = x̄ − (1−α)μτ K*(ȳ − y)
        ȳ = prox_σh*(y + σK(x̄ + α(x̄ − x)))      y⁺ = ȳ + (1−α)(1−μ)σ K(x̄ − x)

    The answer is `x̄, ȳ`, since `x⁺` can leave the domain of `g`. It converges for `τσL` below
    `limit`, which is at most 1.392. An iteration applies `K` or `K*` four times, or twice with
    `alpha=1`, `mu=0` or `mu=1`. The shapes are `Method`'s.

    Args:
        alpha: The extrapolation `α`, in [0, 1]. With None it is a step that a layer learns.
        mu: The share `μ` of the correction that goes to `x`, in [0, 1]. With None it is learned.

    Example:
        >>> problem = Problem(g=SquaredL2(torch.tensor([[3.0, -0.5]])), h=L1(1.0))
        >>> x = solve(problem, torch.zeros(1, 2), GAFBA(alpha=0.5)).x
        >>> torch.allclose(x, torch.tensor([[2.0, 0.0]]), atol=1e-3)
        True
    """

    name = "gafba"
    region = "tau·sigma·L < T(alpha, mu, tau·Lf/2)"

    def __init__(self, alpha: float | None = None, mu: float | None = None) -> None:
        for name, value in (("alpha", alpha), ("mu", mu)):
            if value is not None and not 0 <= value <= 1:
                raise StepsizeError(f"gafba needs 0 ≤ {name} ≤ 1, but {name} = {value}")
        self.alpha, self.mu = alpha, 0.0 if alpha == 1 else mu

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        free = {}
        if self.alpha is None:
            free["alpha"] = Interval(0.0, 1.0, 1 / 3 if self.mu is None else 0.5, closed=True)
        if self.mu is None:
            free["mu"] = Interval(0.0, 1.0, 0.5, closed=True)
        return free

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        """The positive root of `(1−ℓ+at)(1−bt) = (1−b)²t`, with `a = α(1−α)(1−μ), b = (1−α)μ`.

        Args:
            steps: The method's parameters, by name.
            ell: `ℓ = τ·Lf/2`, of shape `(1,)` or `(B,)`.
        """
        alpha, mu = self._alpha_and_mu(steps)
        rest, room = 1 - alpha, 1 - ell
        b = rest * mu
        a, b_room = alpha * (rest - b), b * room
        B = (1 - b) ** 2 + b_room - a
        return 2 * room / (B + torch.add(B * B, a * b_room, alpha=4).sqrt())

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        state = {"x": x, "y": y}
        if self.alpha == 1:
            return state
        if self.mu == 0:
            return state | {"next_y": y, "image": problem.K(x)}
        if self.mu == 1:
            return state | {"next_x": x, "pull": problem.K.adjoint(y)}
        return state | {"next_x": x, "next_y": y}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y = (
            state["next_x" if "next_x" in state else "x"],
            state["next_y" if "next_y" in state else "y"],
        )
        if self.mu in (0, 1):
            return self._cached_step(problem, x, y, state, steps)
        tau, sigma, alpha, mu = self._all_steps(steps)
        predicted = predict(problem, x, y, tau, sigma, alpha)
        x, y = correct(problem, x, y, predicted, correction_gains(tau, sigma, alpha, mu))
        return {"x": predicted[0], "y": predicted[1], "next_x": x, "next_y": y}

    def _cached_step(
        self, problem: BoundProblem, x: Tensor, y: Tensor, state: State, steps: Steps
    ) -> State:
        """When only one variable is corrected, the other's image under `K` carries over."""
        K, alpha = problem.K, self._alpha_and_mu(steps)[0]
        tau, sigma = per_sample(steps["tau"], x), per_sample(steps["sigma"], y)
        pull = state["pull"] if "pull" in state else K.adjoint(y)
        x_bar = problem.g.prox(x - tau * problem.descent(x, pull), tau)
        if "image" in state:
            image, alpha = K(x_bar), per_sample(alpha, y)
            moved = image - state["image"]
            y_bar = problem.h.prox_conjugate(y + sigma * (image + alpha * moved), sigma)
            next_y = y_bar + (1 - alpha) * sigma * moved
            return {"x": x_bar, "y": y_bar, "next_y": next_y, "image": image}
        alpha = per_sample(alpha, x)
        push = K(per_sample(steps["sigma"], x) * (x_bar + alpha * (x_bar - x)))
        y_bar = problem.h.prox_conjugate(y + push, sigma)
        if "pull" not in state:
            return {"x": x_bar, "y": y_bar}
        new_pull = K.adjoint(y_bar)
        next_x = x_bar - (1 - alpha) * tau * (new_pull - pull)
        return {"x": x_bar, "y": y_bar, "next_x": next_x, "pull": new_pull}

    def _all_steps(self, steps: Steps) -> tuple[Tensor, Tensor, Tensor, Scalar]:
        alpha, mu = self._alpha_and_mu(steps)
        return steps["tau"], steps["sigma"], constant(alpha, steps["tau"]), mu

    def _alpha_and_mu(self, steps: Steps) -> tuple[Scalar, Scalar]:
        return (
            steps["alpha"] if self.alpha is None else self.alpha,
            steps["mu"] if self.mu is None else self.mu,
        )


def step_table(method: GAFBA, steps: Steps, count: int) -> Tensor:
    """Rows `(τ, σ, α, (1−α)μτ, (1−α)(1−μ)σ)`, `(count, B, 5)`, for kernels that run the family.

    Each of `steps` is `(rows, 1 or B)`, and later iterations repeat its last row. The last
    iteration is not corrected, which leaves its predictors as the answer.
    """
    tau, sigma, alpha, mu = method._all_steps(steps)
    gains = correction_gains(tau, sigma, alpha, mu)
    columns = torch.stack(torch.broadcast_tensors(tau, sigma, alpha, *gains), 2)
    table = columns.index_select(0, torch.arange(count, device=tau.device).clamp(max=len(tau) - 1))
    table[-1, :, 3:].zero_()
    return table


def is_gafba(method: Method | None) -> TypeGuard[GAFBA]:
    """Whether `method` runs G-AFBA's own iteration, which a backend may then rewrite."""
    if not isinstance(method, GAFBA):
        return False
    return type(method).init is GAFBA.init and type(method).step is GAFBA.step


class GCPPPA(GAFBA):
    """G-AFBA with `μ = 0`, which corrects only `y`.

    Without `f` it converges for `τσL < 1/(1 − α + α²)`. The shapes are `Method`'s.
    """

    name = "gcp-ppa"

    def __init__(self) -> None:
        super().__init__(mu=0.0)


class GAFBA1(GAFBA):
    """G-AFBA with `α = 0`, which does not extrapolate.

    Without `f` it converges for `τσL < 1/(1 − μ + μ²)`. The shapes are `Method`'s.
    """

    name = "gafba1"

    def __init__(self) -> None:
        super().__init__(alpha=0.0)


class AFBA(GAFBA):
    """G-AFBA with `α = 0` and `μ = 1`, which corrects only `x`.

    It converges for `τσL < 1` and `τ·Lf < 2`, so a smooth term does not shorten the dual step. The
    shapes are `Method`'s.
    """

    name = "afba"
    region = "tau·sigma·L < 1"

    def __init__(self) -> None:
        super().__init__(alpha=0.0, mu=1.0)


class CondatVu(GAFBA):
    """The Condat–Vũ iteration, for `f + g + h(Kx)`: G-AFBA with `α = 1`.

        x⁺ = prox_τg(x − τ(K*y + ∇f(x))),      y⁺ = prox_σh*(y + σK(2x⁺ − x))

    It converges for `τσL < 1 − τ·Lf/2`. The shapes are `Method`'s.
    """

    name = "condat-vu"
    region = "tau·sigma·L < 1 − tau·Lf/2"

    def __init__(self) -> None:
        super().__init__(alpha=1.0)

    def relaxed_limit(self, rho: float, ell: Tensor) -> Tensor:
        return torch.ones_like(ell) if rho == 2 else 1 - ell / min(1, 2 - rho)


class PDHG(CondatVu):
    """The primal-dual hybrid gradient method (Chambolle–Pock), for `g + h(Kx)`.

        x⁺ = prox_τg(x − τK*y),      y⁺ = prox_σh*(y + σK(2x⁺ − x))

    It converges for `τσL < 4/3`. The shapes are `Method`'s.
    """

    name = "pdhg"
    region = "tau·sigma·L < 4/3"

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return torch.full_like(ell, 4 / 3)

    def objection(self, problem: BoundProblem) -> str | None:
        return refusal(problem, "fl")
