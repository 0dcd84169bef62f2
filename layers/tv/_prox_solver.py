"""PDHG with a falling primal step, for TV denoising and for its linearisation at the solution."""

import dataclasses

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.tracing import plain
from torchpd._engine.autodiff.saddle_point import SaddlePoint
from torchpd._engine.loop import Answer
from torchpd._engine.method_plan import residuals_of
from torchpd._engine.method_solver import MethodSolver, Settings
from torchpd._engine.step_policies import ScheduledSteps
from torchpd._engine.stepping import Backend, Job, Loop, Tabulated, in_turn
from torchpd._problem import BoundProblem
from torchpd._result import Status
from torchpd.functions._denoising import SquaredDistance, TangentProjection
from torchpd.functions._norms import GroupNorm
from torchpd.functions._projections import magnitude
from torchpd.methods._gafba import PDHG

FILL = 1.3  # tuned: τσL, against PDHG's bound of 4/3
LAST_CHANGE = 100_000  # tuned: steps must stop changing for the convergence proof to apply
PATIENCE = 2  # tuned: times the iterations of the forward solve


def denoise_to_tolerance(
    problem: BoundProblem,
    start: Pair,
    settings: Settings,
    patience: Tensor | None = None,
) -> Answer:
    """After its `patience` `(B,)` of iterations, a sample settles for `√tol`."""
    residuals = residuals_of(problem, None, start, settings)
    residuals.checks_move = False
    run = _Settling(_Falling(problem, start), residuals, settings, has_solution=True)
    run.patience = patience
    return run.solve()[0]


class _Settling(MethodSolver):
    batch_fields = (*MethodSolver.batch_fields, "patience")
    patience: Tensor | None

    def review(self, done: int, is_last: bool) -> Answer:
        answer = super().review(done, is_last)
        if self.patience is None:
            return answer
        settles = (self.patience <= done) & (answer.residual <= self.settings.tol**0.5)
        return answer._replace(status=answer.status.masked_fill(settles, int(Status.CONVERGED)))


class _Falling(ScheduledSteps):
    """The data term is 1-strongly convex, so `τ ∝ 1/k` accelerates it (Chambolle, Pock)."""

    def __init__(self, problem: BoundProblem, start: Pair) -> None:
        super().__init__(PDHG(), problem, start, [{}])

    def interval(self, done: int) -> int:
        return max(40, done // 3) if done else 100

    def advance(self, backend: Backend, done: int, count: int, loop: Loop = in_turn) -> None:
        problem, L = self.problem, self.problem.L[:1]
        k = torch.arange(done, done + count, device=L.device).clamp(max=LAST_CHANGE).to(L.dtype)
        # Falling more slowly than 1/k later on is faster to high accuracy.
        tau = (5 / (k + 8) * (1 + k / 1000).sqrt())[:, None]
        schedule = Tabulated({"tau": tau, "sigma": FILL / (tau * L.where(L > 0, 1))})
        self.schedule = [schedule[-1]]
        self.iterate = backend.run(Job(self.method, problem, self.iterate, schedule))


class DenoisingPoint(SaddlePoint):
    """The backward system of TV denoising is a denoising problem too.

    It is set up at an inexact solution, so its last digits, which are slow to come, mean nothing.
    """

    problem: BoundProblem

    def __init__(self, problem: BoundProblem, answer: Answer, settings: Settings) -> None:
        super().__init__(problem, answer, settings.tol, settings.max_iter)
        self.settings = dataclasses.replace(settings, tol=self.tol, stops=True)
        self.patience = PATIENCE * answer.iterations

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        if not (transposed and plain(rhs[0])) or rhs[1].any():
            return super().solve(rhs, transposed)
        problem = self.problem._replace(
            g=SquaredDistance(rhs[0]).fitted_to(rhs[0]), h=self._tangent()
        )
        answer = denoise_to_tolerance(problem, rhs, self.settings, self.patience)
        u, q = answer.x, answer.y
        error = answer.residual.where(answer.status != int(Status.CONVERGED), 0)
        return (u * (1 + 1 / self.tau), -q / self.sigma - problem.K(u)), error

    def _tangent(self) -> TangentProjection:
        h = self.problem.h
        assert isinstance(h, GroupNorm) and isinstance(h.weight, Tensor)
        v = self.y + self.sigma * self.problem.K(self.x)
        length, rigid = magnitude(v, h._axes(v)), torch.finfo(self.tau.dtype).max ** 0.5
        outside = length >= h.weight
        if h.is_entrywise and not v.is_complex():
            return TangentProjection(outside.to(v.dtype), torch.zeros_like(self.sigma), ())
        compliance = ((length / h.weight - 1) / self.sigma).nan_to_num(rigid).clamp(0, rigid)
        return TangentProjection(torch.where(outside, v / length, 0), compliance, h._axes(v))
