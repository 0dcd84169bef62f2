"""Hands the samples of a cone program that stall to an interior-point solver, and judges them."""

import time

import torch
from torch import Tensor

from torchpd._core.tree import choose_tree, subset
from torchpd._engine.loop import Answer, answer_at
from torchpd._engine.method_solver import MethodSolver
from torchpd._engine.programs.backend import InteriorPoint
from torchpd._engine.programs.newton import newton_cost, newton_polished
from torchpd._engine.programs.program import Program
from torchpd._result import Status

STALLED = 500  # tuned: by this iteration, Newton's method has failed about six times


def stalled_at(program: Program) -> float:
    """The iterations that cost about as much as an interior-point solve, or more."""
    if not (program.is_dense or program.saddle):
        return torch.inf  # its factors would not fit either
    dense = program.K.shape[1] if program.is_dense else 0
    return max(STALLED, dense, newton_cost(program))


class WithFallback(MethodSolver):
    """Asks `interior_point` once for each sample that stalls. If that point misses the tolerance
    too, the iterations go on, and the point with the smaller residual is the answer."""

    batch_fields = (*MethodSolver.batch_fields, "proposed")
    interior_point: InteriorPoint
    proposed: Answer | None = None

    def review(self, done: int, is_last: bool) -> Answer:
        answer, program = super().review(done, is_last), self.residuals.program
        assert program is not None
        is_running = answer.status == int(Status.MAX_ITER)
        answer = answer._replace(fallback=torch.zeros_like(is_running))
        if self.proposed is None and done >= stalled_at(program):
            self.proposed = self._proposed(program, answer)
        if self.proposed is None:
            return answer
        proposed = self.proposed._replace(iterations=answer.iterations)
        return choose_tree(is_running & (proposed.residual < answer.residual), proposed, answer)

    def _proposed(self, program: Program, answer: Answer) -> Answer:
        tol, deadline, steps = self.settings.tol, self.settings.deadline, self.policy.nominal_steps
        x, y = torch.full_like(answer.x, torch.nan), torch.zeros_like(answer.y)
        for sample in (answer.status == int(Status.MAX_ITER)).nonzero():
            if (seconds := deadline - time.monotonic()) <= 0:
                break
            if found := self.interior_point(subset(program, sample), tol, seconds):
                x[sample], y[sample] = found

        def judged(x: Tensor, y: Tensor) -> Answer:
            return answer_at(x, y, self.residuals(x, y, steps).worst, tol, 0, answer.steps)

        best = judged(x, y)
        if self.polisher is not None:
            polished = judged(*newton_polished(program, x, y, steps["sigma"], deadline))
            best = choose_tree(polished.residual < best.residual, polished, best)
        return best._replace(fallback=torch.ones_like(answer.status, dtype=torch.bool))
