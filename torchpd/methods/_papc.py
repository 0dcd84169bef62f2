"""The proximal alternating predictor-corrector (Li, Yan)."""

import torch
from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method, State, Steps, refusal
from torchpd.methods._metrics import Metric, Scaling, inverse_root


class PAPC(Method):
    """The proximal alternating predictor-corrector (Li, Yan), for `f(x) + (h □ l)(Kx)`.

        y⁺ = (D + σ∂h*)⁻¹(Dy + σK(x − τP⁻¹(∇f(x) + K*y)) − σ∇l*(y))
        x⁺ = x − τP⁻¹(∇f(x) + K*y⁺)

    It converges for `τ·Lf < 2` and `τσL < (4/3)(1 − σ·Ll/2)`, with the constants measured in the
    metrics. The shapes are `Method`'s.

    Args:
        primal_metric: `P`, by default the identity.
        dual_metric: `D`, by default the identity. A diagonal one needs an `h` that is a sum over
            entries, and a full one needs `h=Equals(b)`.
    """

    name = "papc"
    region = "tau·sigma·L < (4/3)(1 − sigma·Ll/2)"

    def __init__(
        self, primal_metric: Metric | None = None, dual_metric: Metric | None = None
    ) -> None:
        for name, metric in (("primal_metric", primal_metric), ("dual_metric", dual_metric)):
            if not isinstance(metric, Metric | None):
                raise TypeError(f"{name} must be Metric(diagonal=...) or Metric(full=...)")
        self.primal_metric, self.dual_metric = primal_metric, dual_metric

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return torch.full_like(ell, 4 / 3)

    def relaxed_limit(self, rho: float, ell: Tensor) -> Tensor:
        return torch.ones_like(ell)

    def objection(self, problem: BoundProblem) -> str | None:
        if self.dual_metric is not None and problem.h.as_equality() is None:
            if self.dual_metric.full is not None:
                return "a full dual metric needs h=Equals(b)"
            if not problem.h.is_entrywise:
                return "a diagonal dual metric needs an h that is a sum over entries"
        return refusal(problem, "g")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return {"x": x, "y": y, "pull": problem.K.adjoint(y)}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y = state["x"], state["y"]
        tau = per_sample(steps["tau"], x)
        if problem.f is not None:
            x = torch.addcmul(x, tau, problem.f.gradient(x), value=-1)
        ahead = torch.addcmul(x, tau, state["pull"], value=-1)
        # σ goes in before K, whose output is usually the larger tensor.
        raised = y + problem.K(per_sample(steps["sigma"], x) * ahead)
        sigma = per_sample(steps["sigma"], y)
        if problem.l is not None:
            raised = raised - sigma * problem.l.gradient_conjugate(y)
        y = problem.h.prox_conjugate(raised, sigma)
        pull = problem.K.adjoint(y)
        return {"x": torch.addcmul(x, tau, pull, value=-1), "y": y, "pull": pull}

    def _scaling(self, problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
        if self.primal_metric is None and self.dual_metric is None:
            return None
        primal = inverse_root("primal metric", self.primal_metric, x, is_dual=False)
        return Scaling(primal, inverse_root("dual metric", self.dual_metric, y, is_dual=True))


class LinearisedALM(PAPC):
    """PAPC with a linear `f`: the linearised augmented Lagrangian method on the dual problem.

    The shapes are `PAPC`'s.

    Args:
        primal_metric: As in `PAPC`.
        dual_metric: As in `PAPC`.
    """

    name = "linearised-alm"

    def objection(self, problem: BoundProblem) -> str | None:
        if problem.f is not None and not problem.f._is_linear:
            return "its f must be Linear"
        return super().objection(problem)
