"""The decentralised iterations. Each exchanges once, and its `y` is `K*` of the usual dual.

For them `K*K = I − W`, so that `L` is that matrix's norm and the regions keep their usual form.
"""

import torch
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._problem import BoundProblem
from torchpd.consensus._network import Network
from torchpd.methods._base import Method, State, Steps


class NetworkProblem(BoundProblem):
    network: Network


class ConsensusPDHG(Method):
    """Malitsky's primal form of PDHG, with the Laplacian in place of `K*K`:

    x⁺ = prox_τg(x − τ(∇f(x) + y)),      y⁺ = y + σ(I − W)(2x⁺ − x)
    """

    name = "pdhg"
    region = "tau·sigma·L < 1 − tau·Lf"
    smooth_limit = 1.0

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 1 - 2 * ell

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        assert isinstance(problem, NetworkProblem)
        x, y = state["x"], state["y"]
        tau = per_sample(steps["tau"], x)
        new_x = problem.g.prox(x - tau * problem.descent(x, y), tau)
        disagreement = problem.network.disagreement(2 * new_x - x)
        new_y = y + per_sample(steps["sigma"], x) * disagreement
        return {"x": new_x, "y": new_y, "last_x": x, "last_y": y, "disagreement": disagreement}


class PGExtra(ConsensusPDHG):
    """PG-EXTRA is that iteration with `σ = 1/(2τ)`. Li and Yan enlarge its step to

    τ·Lf < ¾λ_min(I + W) + ½,      which is      τσL < (4/3)(1 − τ·Lf/2).
    """

    name = "pg-extra"
    region = "tau·Lf < (3/4)·lambda_min(I + W) + 1/2"
    smooth_limit = 2.0

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return 4 / 3 * (1 - ell)

    @staticmethod
    def largest_tau(problem: BoundProblem) -> Tensor:
        """Without `f` any step converges, and this only sets a scale."""
        return (2 - 0.75 * problem.L) / torch.where(problem.Lf > 0, problem.Lf, 1)

    @staticmethod
    def with_sigma(tau: Tensor) -> Steps:
        return {"tau": tau, "sigma": 0.5 / tau}
