"""The proximal alternating predictor-corrector (Li, Yan)."""

import torch
from torch import Tensor

from torchpd._batch import per_sample
from torchpd._checks import check_sign, check_tensor
from torchpd._context import readable
from torchpd._loop import State, Steps
from torchpd._problem import BoundProblem
from torchpd._scaling import Scaling, inverse_root, transposed
from torchpd.functions._quadratic import Linear
from torchpd.functions._sets import Equals
from torchpd.methods._base import Method, refusal


class Metric:
    """A positive definite metric for PAPC: give either `diagonal` or `full`.

    `diagonal` broadcasts against the variable. `full` is `(n, n)` or `(B, n, n)`, for a variable
    of shape `(B, n)`.
    """

    def __init__(self, *, diagonal: Tensor | None = None, full: Tensor | None = None) -> None:
        if (diagonal is None) == (full is None):
            raise ValueError("a Metric takes exactly one of diagonal and full")
        if full is None:
            check_tensor("diagonal", diagonal, "like the variable", range(33))
            check_sign("a diagonal metric", diagonal, positive=True)
        else:
            check_tensor("full", full, "(n, n) or (B, n, n)", (2, 3))
            square = full.shape[-1] == full.shape[-2]
            if not square or (readable(full) and torch.linalg.cholesky_ex(full).info.any()):
                raise ValueError("a full metric must be square and positive definite")
        self.diagonal, self.full = diagonal, full


class PAPC(Method):
    """For `f(x) + (h □ l)(Kx)`, with metrics `P` and `D` (the identity by default):

        y⁺ = (D + σ∂h*)⁻¹(Dy + σK(x − τP⁻¹(∇f(x) + K*y)) − σ∇l*(y))
        x⁺ = x − τP⁻¹(∇f(x) + K*y⁺)

    The region's constants are measured in the metrics. A diagonal `D` needs an `h` that is a sum
    over entries, and a full one needs `h=Equals(b)`.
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
        self._has_metric = primal_metric is not None or dual_metric is not None

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return torch.full_like(ell, 4 / 3)

    def objection(self, problem: BoundProblem) -> str | None:
        if self.dual_metric is not None and not isinstance(problem.h, Equals):
            if self.dual_metric.full is not None:
                return "a full dual metric needs h=Equals(b)"
            if not problem.h._entrywise:
                return "a diagonal dual metric needs an h that is a sum over entries"
        return refusal(problem, "g")

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        return {"x": x, "y": y, "pull": problem.K.adjoint(y)}

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        x, y = state["x"], state["y"]
        tau, sigma = per_sample(steps["tau"], x), per_sample(steps["sigma"], y)
        if problem.f is not None:
            x = x - tau * problem.f.gradient(x)
        # σ goes in before K, whose output is usually the larger tensor.
        raised = y + problem.K(per_sample(steps["sigma"], x) * (x - tau * state["pull"]))
        if problem.l is not None:
            raised = raised - sigma * problem.l.gradient_conjugate(y)
        y = problem.h.prox_conjugate(raised, sigma)
        pull = problem.K.adjoint(y)
        return {"x": x - tau * pull, "y": y, "pull": pull}

    def _scaling(self, problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
        if not self._has_metric:
            return None
        P, D = self.primal_metric, self.dual_metric
        primal = inverse_root("primal metric", P and P.diagonal, P and P.full, x)
        dual = inverse_root("dual metric", D and D.diagonal, D and D.full, y)
        return Scaling(primal, transposed(dual))


class LinearisedALM(PAPC):
    """PAPC with a linear `f`: the linearised augmented Lagrangian method on the dual problem."""

    name = "linearised-alm"

    def objection(self, problem: BoundProblem) -> str | None:
        if not isinstance(problem.f, Linear | None):
            return "its f must be Linear"
        return super().objection(problem)
