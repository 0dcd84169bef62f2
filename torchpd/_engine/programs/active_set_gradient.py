"""The optimality conditions of a quadratic program: a linear system on its active rows."""

import functools
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, ratio
from torchpd._core.linalg import least_squares
from torchpd._core.tracing import plain
from torchpd._core.tree import subset
from torchpd._engine.autodiff.implicit import Conditions
from torchpd._engine.plan import Outcome
from torchpd._engine.programs.active_system import (
    REFINED,
    ActiveSystem,
    factors_of,
    hidden_error,
    with_inverse,
)
from torchpd._engine.programs.program import Program, active_bounds


class ActiveSet(Conditions):
    """For an equilibrated `program` with a box and no `g`.

    The `outcome` has it as it was solved, without gradients. Its factors from the polishing are
    used again if the active rows stayed the same.
    """

    def __init__(self, program: Program, outcome: Outcome, tol: float, max_iter: int) -> None:
        super().__init__(outcome.answer, max(tol, 1e-8), max_iter)
        assert program.box is not None
        self.program, self.known = program, outcome.program or program
        self.factors, self.solve_active = outcome.factors, outcome.solve_active
        self.active, self.bounds = active_bounds(program.box, self.y)

    def frozen(self) -> Self:
        if self.known is self.program or not plain(self.x):
            return super().frozen()
        return self._replace(program=self.known, bounds=self.bounds.detach())

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        gradient = self.program.descent(x, self.program.K.adjoint(self.active * y))
        return -gradient, self.bounds - torch.where(self.active, self.program.K(x), y)

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        if self.solve_active is not None and plain(rhs[0]):
            x, y = self.solve_active(torch.cat(rhs, 1)).tensor_split([rhs[0].shape[1]], 1)
            return (x, torch.where(self.active, y, rhs[1])), x.new_zeros(len(x))
        active, system = self.active, ActiveSystem(self.known.ready(), self.active)
        b = torch.cat([rhs[0], torch.where(active, rhs[1], 0)], 1)
        v, error = torch.zeros_like(b), (norm(b) > 0).to(b.dtype)
        if has_factors := self.known.has_factors(len(b)):
            v, error = self._direct(b, ratio(error, norm(b))[:, None])
        if (failed := error > self.tol).any():
            # A singular system gets its least-squares solution, not one the size of 1/shift.
            rest = least_squares(system, system, choose(failed, b, 0.0), self.tol, self.max_iter)
            v, error = choose(failed, rest[0], v), torch.where(failed, rest[1], error)
        if has_factors and len(rough := ((error > REFINED) & (error <= self.tol)).nonzero()[:, 0]):
            error[rough] = error[rough].maximum(self._hidden_error(rough, b[rough], v[rough]))
        x, y = v.tensor_split([rhs[0].shape[1]], 1)
        return (x, torch.where(active, y, rhs[1])), error

    def _hidden_error(self, samples: Tensor, b: Tensor, v: Tensor) -> Tensor:
        part, active = subset(self._with_inverse(), samples), self.active[samples]
        inverse = functools.partial(factors_of(part, active).solve, part)
        return hidden_error(ActiveSystem(part, active), inverse, b, v, part)

    def _with_inverse(self) -> Program:
        program = self.known.ready()
        return program if program.inverse is not None else with_inverse(program)

    def _direct(self, b: Tensor, weights: Tensor) -> Pair:
        program, active, factors = self._with_inverse(), self.active, self.factors
        if factors is None or len(factors.active) != len(active):
            factors = factors_of(program, active)
        stale = (factors.active != active).any(1)
        fresh = choose(~stale, b, 0.0)
        v, error = ActiveSystem(program, active).refined(factors, fresh, weights, REFINED)
        if len(few := stale.nonzero()[:, 0]):
            part = subset(program, few)
            system = ActiveSystem(part, active[few])
            v[few], error[few] = system.refined(
                factors_of(part, active[few]), b[few], weights[few], REFINED
            )
        return v, error
