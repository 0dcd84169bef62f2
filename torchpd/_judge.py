"""Decides how far iterates are from a solution, and whether there is one."""

import torch
from torch import Tensor

from torchpd import _stopping
from torchpd._batch import norm
from torchpd._loop import Steps
from torchpd._problem import BoundProblem
from torchpd._term import map_tensors

# A sample looks infeasible below this slope; its dual then runs away, and tells no balance.
SUSPICIOUS_SLOPE = 0.05


class Judge:
    """Measures iterates. It remembers their largest scales, for solutions where all vanish."""

    has_solution = False  # True where that is known, which spares the certificates

    def __init__(self, problem: BoundProblem, x: Tensor, tol: float) -> None:
        self.tol = tol
        with torch.no_grad():
            self.slope = _stopping.slope_at_origin(problem, x)
            self.peaks = problem.L.sqrt() * norm(x), problem.convexity * norm(x)
        self.eps = torch.finfo(self.slope.dtype).eps
        self.floor = min(max(tol, 10 * self.eps / tol), 1e-2)

    @torch.no_grad()
    def errors(
        self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps
    ) -> tuple[Tensor, Tensor]:
        """The relative primal and dual residuals."""
        found = _stopping.residuals(problem, x, y, steps, self.slope)
        primal, dual = self.peaks
        self.peaks = primal.maximum(found.primal_scale), dual.maximum(found.dual_scale)
        return found.relative(self.floor * primal, self.floor * dual)

    @torch.no_grad()
    def without_solution(
        self,
        problem: BoundProblem,
        x: Tensor,
        last_x: Tensor,
        y: Tensor,
        steps: Steps,
        primal: Tensor,
        dual: Tensor,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Which samples look infeasible, and which are proven infeasible or unbounded."""
        if self.has_solution:
            return torch.zeros_like(primal, dtype=torch.bool), {}
        rounding, certain = 0.1 * self.eps**0.5, max(min(self.tol, 1e-6), 100 * self.eps)
        distance, slope = _stopping.least_violation(problem, x)
        violated = (primal > self.tol) & (distance > rounding * self.peaks[0])
        # The dual runs away, so `x` may be the only sign that the rest has converged.
        settled = (dual <= max(self.tol, rounding)) | (norm(x - last_x) <= certain * norm(x))
        flags = {"infeasible": violated & (slope <= certain) & settled}
        receding = (primal <= max(self.tol, certain)) & (dual > 100 * max(self.tol, certain))
        if receding.any():
            fall, miss = _stopping.descent_at_infinity(problem, x - last_x, y, steps)
            flags["unbounded"] = receding & (miss <= certain) & (fall > 0.5 * dual * self.peaks[1])
        return violated & (slope < SUSPICIOUS_SLOPE), flags

    def keep(self, samples: Tensor) -> None:
        self.slope, self.peaks = map_tensors(lambda t: t[samples], (self.slope, self.peaks))
