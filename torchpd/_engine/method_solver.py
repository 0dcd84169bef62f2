"""Runs a method to a tolerance: it steps, measures, polishes, and looks for certificates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd._core.reads import any_lately, maybe_any
from torchpd._core.tree import Node, selected
from torchpd._engine.certificates import infeasibility, limits_for, unboundedness
from torchpd._engine.divergence import divergence_limit, has_unknown_prox, with_divergence
from torchpd._engine.loop import Answer, Solver, answer_at, converge
from torchpd._engine.programs.polishing import (
    Polisher,
    can_polish,
    polished_multipliers,
    polished_ray,
)
from torchpd._engine.residuals import Residuals
from torchpd._engine.step_policies import Review, ScheduledSteps
from torchpd._engine.stepping import Backend, Loop, in_turn
from torchpd._result import History, Status

# All of these are tuned. `certificates` defines the strength of a certificate.
# Stop rebalancing the steps once a certificate is this strong: a diverging dual would skew them.
SUSPICION = 10.0
# The strengths from which a Farkas certificate, and a ray, are worth projecting by a direct solve.
NEAR, NEAR_RAY = 0.1, 1e-3
LATER = 1.2  # the next projection waits until the iterations have grown by this factor
ROUNDS = 20  # projected gradient steps on a certificate, where no direct solve can project it
STALLED = 0.5  # look for a certificate if a review leaves more than this share of the error
DRIFT = 10.0  # `x` has not converged if it moved over this many tolerances since the last review


@dataclass(frozen=True)
class Settings:
    """How to run. `precision` is the relative rounding of the data."""

    tol: float
    max_iter: int
    precision: float
    backend: Backend
    loop: Loop = in_turn
    stops: bool = True
    ergodic: bool = False
    history: bool = False
    progress: bool = False
    dynamic_shapes: bool = True  # whether the outcome's shapes may depend on the data
    deadline: float = math.inf  # on the clock `time.monotonic`


class MethodSolver(Solver, Node):
    """Steps by the `policy` and judges by the `residuals`.

    `has_solution` is for a problem that is known to have one, and spares the certificates.

    With `accepts_any_ray`, `UNBOUNDED` says only that the objective falls for ever along a ray, and
    the caller goes on with `confirm_unbounded`.
    """

    batch_fields: tuple[str, ...] = ("last", "overall", "limit")
    limit: Tensor | None = None  # on `x`, if a prox may make it diverge
    last: Review
    overall: Tensor | float = torch.inf
    next_projection = 0.0

    def __init__(
        self,
        policy: ScheduledSteps,
        residuals: Residuals,
        settings: Settings,
        polisher: Polisher | None = None,
        has_solution: bool = False,
        accepts_any_ray: bool = False,
    ) -> None:
        self.policy, self.residuals, self.settings = policy, residuals, settings
        self.polisher, self.has_solution = polisher, has_solution
        self.accepts_any_ray = accepts_any_ray

    def solve(self) -> tuple[Answer, History | None]:
        s = self.settings
        return converge(self, s.max_iter, s.progress, s.history, s.stops, s.deadline)

    def interval(self, done: int) -> int:
        return self.policy.interval(done)

    def advance(self, done: int, count: int) -> None:
        start = self.policy.iterate.point[0]
        self.policy.advance(self.settings.backend, done, count, self.settings.loop)
        if not done and has_unknown_prox(self.residuals.problem):
            self.limit = divergence_limit(self.residuals.data, start, self.policy.iterate.point[0])

    def review(self, done: int, is_last: bool) -> Answer:
        policy, residuals, tol = self.policy, self.residuals, self.settings.tol
        self.last = review = policy.review(residuals)
        x, y, residual, waits = review.x, review.y, review.errors.worst, None
        if self.polisher is not None:
            steps = policy.nominal_steps
            x, y, residual, waits = self.polisher.improved(review, steps, done, is_last)
        elif residuals.is_strict and not self.has_solution and maybe_any(residual <= tol):
            # Along a direction of little curvature a small residual still leaves far to go.
            residual = residual.maximum(self._drift(x) / DRIFT).where(residual <= tol, residual)
        answer = answer_at(x, y, residual, tol, done, policy.steps)
        status = answer.status
        if waits is not None:
            status = torch.where(waits, int(Status.MAX_ITER), status)
        if not self.has_solution:
            # A sample whose error still falls needs no certificate.
            overall, self.overall = self.overall, review.errors.overall
            stalled = (status == int(Status.MAX_ITER)) & (
                (self.overall > STALLED * overall) | is_last
            )
            if maybe_any(stalled):
                status = self._certified(status, stalled, done, is_last)
        ergodic = policy.iterate.ergodic
        answer = answer._replace(status=status, ergodic=None if ergodic is None else ergodic.mean())
        return with_divergence(answer, self.limit) if is_last and self.limit is not None else answer

    def keep(self, samples: Tensor) -> bool:
        smaller = selected(self, samples)
        if smaller is not None:
            self.__dict__.update(smaller.__dict__)
        return smaller is not None

    def adapt(self, done: int) -> None:
        self.policy.adapt(self.last, done)

    @torch.no_grad()
    def _drift(self, x: Tensor) -> Tensor:
        size = self.residuals.known_units(x, self.policy.nominal_steps).size
        return self.residuals.distance(x, self.policy.before[0], size)

    @torch.no_grad()
    def _certified(self, status: Tensor, running: Tensor, done: int, is_last: bool) -> Tensor:
        residuals, tol, (x, y, errors, _) = self.residuals, self.settings.tol, self.last
        if (ray := self.policy.ray(self.last, done)) is None:
            return status
        units = residuals.known_units(x, self.policy.nominal_steps)
        close, proof = max(tol, 1e-6, 100 * residuals.rounding), limits_for(residuals).proof
        dx, dy = ray
        infeasible = unbounded = torch.zeros_like(errors.primal)
        violated = running & (errors.primal > tol) & (residuals.problem.l is None)
        receding = running & (errors.dual > tol) & (self.accepts_any_ray | (errors.primal <= close))
        if maybe_any(violated) and maybe_any(dy) and dy.numel():
            infeasible = infeasibility(residuals, units, x, dy).where(violated, 0)
        if maybe_any(receding):
            unbounded = unboundedness(residuals, units, x, y, dx).where(receding, 0)

        # The iterates approximate a certificate early but refine it slowly, so project it.
        program, is_due = residuals.program, done >= self.next_projection
        if is_due and program and can_polish(program, len(x)):
            if any_lately("multipliers", (infeasible > NEAR) & (infeasible <= proof)):
                dy = polished_multipliers(program, dy)
                found = infeasibility(residuals, units, x, dy).where(infeasible > NEAR, 0)
                infeasible, self.next_projection = infeasible.maximum(found), LATER * done
            if any_lately("ray", (unbounded > NEAR_RAY) & (unbounded <= proof)):
                dx = polished_ray(program, dx)
                found = unboundedness(residuals, units, x, y, dx).where(unbounded > NEAR_RAY, 0)
                unbounded, self.next_projection = unbounded.maximum(found), LATER * done
        elif is_due and any_lately("multipliers", (infeasible > SUSPICION) & (infeasible <= proof)):
            found = infeasibility(residuals, units, x, dy, ROUNDS).where(infeasible > SUSPICION, 0)
            infeasible, self.next_projection = infeasible.maximum(found), LATER * done

        self.last = self.last._replace(infeasible=infeasible > SUSPICION)
        infeasible = infeasible > proof
        if self.polisher is None and not is_last and residuals.problem.h.as_equality() is not None:
            # For inconsistent equalities, wait until `x` is the best least-squares solution.
            infeasible = infeasible & ((errors.dual <= close) | (self._drift(x) <= close))
        status = torch.where(unbounded > proof, int(Status.UNBOUNDED), status)
        return torch.where(infeasible, int(Status.INFEASIBLE), status)


def confirm_unbounded(answer: Answer, without_costs: Callable[[], Answer]) -> Answer:
    """A ray proves nothing without a feasible point, which the program without costs finds."""
    if not (has_ray := answer.status == int(Status.UNBOUNDED)).any():
        return answer
    status = without_costs().status
    is_refuted = has_ray & (status != int(Status.CONVERGED))
    return answer._replace(status=torch.where(is_refuted, status, answer.status))
