"""Direct solves on the active rows, for a quadratic program's solution or certificate."""

import time

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose
from torchpd._core.devices import has_float64
from torchpd._core.reads import any_lately, maybe_any
from torchpd._core.tree import Node, map_tensors, subset
from torchpd._engine.programs.active_system import Factors, refined, with_inverse
from torchpd._engine.programs.newton import newton_cost, newton_polished
from torchpd._engine.programs.program import MOST_FACTORED, Program, active_bounds
from torchpd._engine.programs.residuals import ProgramResiduals
from torchpd._engine.step_policies import Review
from torchpd.methods._base import Steps
from torchpd.operators._entries import Dense

# All of these are tuned.
PROMISING = 3e-3  # polish once the overall error is this small: the active set may be right
FIRST_TRY, LATER = 150, 1.5  # also polish at this iteration, and each time it grows by this factor
EXACT, CONE_EXACT = 1e-11, 1e-8  # a sample with this residual stops at once
PATIENCE = 500  # any other runs as long again as it took to meet the tolerance, plus this
ROUNDS = 10  # the most solves in a try before `FIRST_TRY`. In a harder problem they rarely pay.
RAY_ROUNDS = 4  # changes of the active set while a certificate is projected


class Polisher(Node):
    """Tries the direct solve whenever a run has come closer, and keeps each sample's best point.

    A small residual can hide a wrong vertex, which an exact solve cannot. So a sample that meets
    its tolerance goes on for a while, unless its residual is down to rounding.

    Cones are polished by Newton's method, which reaches further than a solve on the active rows,
    and is less exact.
    """

    batch_fields = ("best", "residual", "promising", "first_try", "next_try", "met_at")

    def __init__(self, residuals: ProgramResiduals, start: Pair, deadline: float) -> None:
        self.residuals, self.best, self.deadline = residuals, start, deadline
        self.factors: Factors | None = None  # of the whole batch's last try, for the backward pass
        program, like = residuals.program, start[0][:, 0]
        if program.box is None:
            # Waiting for as many iterations as a try costs at most doubles the time of a solve.
            self.earliest, self.patience, exact = newton_cost(program), 0, CONE_EXACT
            self.first_try, self.rounds = torch.zeros_like(like), 1
        else:
            self.earliest, self.patience, exact = 0, PATIENCE, EXACT
            self.first_try, self.rounds = torch.full_like(like, FIRST_TRY), 1
            # Correcting the active set pays only with curvature, so only such a sample starts at 0.
            if like.is_cpu and program.P is not None:
                self.first_try, self.rounds = self.first_try * _has_flat_direction(program), ROUNDS
        self.batch, self.exact = len(like), max(exact, 3 * residuals.precision)
        self.residual = self.met_at = torch.full_like(like, torch.inf)
        self.promising = torch.full_like(like, PROMISING)
        self.next_try = self.first_try

    def improved(
        self, review: Review, steps: Steps, done: int, is_last: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The best `x` and `y` so far, their residual, and which samples should go on for now."""
        x, y, overall = review.x, review.y, review.errors.overall
        self._record(x, y, review.errors.worst)
        due = ((overall <= self.promising) | (done >= self.next_try)) & (done >= self.earliest)
        due = (due | is_last) & overall.isfinite()
        if is_last or any_lately("polish", due):
            self._try(due, (x, y), steps, self.rounds if done < FIRST_TRY else 1)
            self.promising = torch.where(due, overall.minimum(self.promising) / 10, self.promising)
            self.next_try = torch.where(due, self.first_try.clamp(min=LATER * done), self.next_try)
        has_met = self.residual <= self.residuals.tol
        self.met_at = torch.where(has_met, self.met_at.clamp(max=done), self.met_at)
        is_patient = (done < 2 * self.met_at + self.patience) & (not is_last)
        waits = has_met & (self.residual > self.exact) & is_patient
        return *self.best, torch.where(overall.isnan(), overall, self.residual), waits

    def _try(self, due: Tensor, point: Pair, steps: Steps, rounds: int) -> None:
        """Hold the rows that the solve violates, free those that pull, and solve again.

        That is Hintermüller, Ito and Kunisch's primal-dual active-set method. It may cycle, so a
        sample goes on only while fewer rows change each time.
        """
        fewest = torch.full_like(self.residual, torch.inf)
        for left in reversed(range(rounds)):
            last, (x, y) = point[1].sign(), self._recorded(due, point, steps)
            if not left or time.monotonic() > self.deadline:
                break
            box, image = self.residuals.program.box, self.residuals.program.K(x)
            assert box is not None
            point = x, torch.where(y == 0, image - image.clamp(*box), y)
            changes = ((point[1].sign() != last) & (box[0] != box[1])).sum(1)
            due = due & (changes > 0) & (changes < fewest) & (self.residual > self.exact)
            due = due & (self.first_try == 0)  # a sample with a flat direction gets one round
            fewest = changes
            if not maybe_any(due):
                break

    def _recorded(self, due: Tensor, point: Pair, steps: Steps) -> Pair:
        """The polished `point`: of the whole batch, unless only a few samples are `due`."""
        if due.is_cpu and 0 < 2 * due.sum() < len(due):
            few = due.nonzero()[:, 0]
            part = subset(self.residuals, few)
            found = self._polished(part, *map_tensors(lambda t: t[few], (point, steps)))
            pairs = zip((*point, self.residual), found, strict=True)
            x, y, residual = (whole.index_copy(0, few, some) for whole, some in pairs)
        else:
            x, y, residual = self._polished(self.residuals, point, steps)
        self._record(x, y, residual.where(due, torch.nan))
        return x, y

    def _polished(
        self, residuals: ProgramResiduals, point: Pair, steps: Steps
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`x`, `y` and their residual."""
        if residuals.program.box is None:
            point = newton_polished(residuals.program, *point, steps["sigma"], self.deadline)
        else:
            point, factors = _on_active_rows(residuals, *point)
            self.factors = factors if len(factors.active) == self.batch else self.factors
        return *point, residuals(*point, steps).worst

    def _record(self, x: Tensor, y: Tensor, residual: Tensor) -> None:
        # After the tolerance is met, only a tenfold gain counts: less may be drift from rounding.
        better = residual <= torch.where(self.met_at.isinf(), self.residual, self.residual / 10)
        self.best = choose(better, x, self.best[0]), choose(better, y, self.best[1])
        self.residual = torch.where(better, residual, self.residual)


def _has_flat_direction(program: Program) -> Tensor:
    """`(1 or B,)`: whether more variables lack curvature than the equalities can fix."""
    assert program.P is not None and program.box is not None
    return (program.P.diagonal() == 0).sum(1) > (program.box[0] == program.box[1]).sum(1)


def _on_active_rows(residuals: ProgramResiduals, x: Tensor, y: Tensor) -> tuple[Pair, Factors]:
    """The nearest point that meets the conditions exactly, if `y` has the right active rows."""
    program, units = residuals.program, residuals.units
    assert program.box is not None and program.objective is not None
    active, bounds = active_bounds(program.box, y)
    system = Factors(program, active)
    point, target = torch.cat([x, y], 1), torch.cat([-program.objective.q, bounds], 1)
    terms = residuals.column_terms(x, y) + units.force, residuals.row_terms(x) + units.image
    weights = (target.abs() + torch.cat(terms, 1)).reciprocal().nan_to_num(posinf=0.0)
    move = refined(system, system.solve, target - system(point), weights, 1e-14)[0]
    new_x, new_y = (point + move).tensor_split([x.shape[1]], 1)
    right_sign = (new_y * y.sign() > 0) | (program.box[0] == program.box[1])
    return (new_x, torch.where(right_sign, new_y, 0)), system


def can_polish(program: Program, batch: int) -> bool:
    """Whether a certificate of `program` can be projected, at a cost that its entries repay."""
    (m, n), is_dense = program.K.shape, isinstance(program.K, Dense)
    is_dense = is_dense and batch * min(m, 2 * n) ** 2 <= MOST_FACTORED
    if program.box is None or program.has_g or not has_float64(program.K.values.device):
        return False
    return program.saddle is not None or (is_dense and n * n <= max(16 * m * n, 1 << 23))


def polished_ray(program: Program, dx: Tensor) -> Tensor:
    """Project `dx` onto the directions with `P·dx = 0` that cross no bound."""
    assert program.box is not None
    (lower, upper), n, held = program.box, dx.shape[1], None
    program, dtype, dx = program._replace(stiffness=None), dx.dtype, dx.double()
    if program.inverse is None and program.saddle is None:  # from a `MethodPlan`
        program = with_inverse(program.with_matrices(lambda M: Dense(M.dense().double())))
    for _ in range(RAY_ROUNDS):
        image = program.K(dx)
        crossing = torch.where(image > 0, upper, lower).isfinite()
        if held is not None and not maybe_any(crossing & ~held):
            break
        held = crossing if held is None else held | crossing
        system = Factors(program, held)
        for _ in range(4):
            dx = dx - system.solve(system(torch.cat([dx, 0 * image], 1)))[:, :n]
    return dx.to(dtype)


def polished_multipliers(program: Program, dy: Tensor) -> Tensor:
    """Project `dy` onto `Kᵀdy = 0`, using only rows that have a finite bound on its side."""
    assert program.box is not None
    (lower, upper), (_, n), used = program.box, program.K.shape, None
    K, dtype, dy = program.K.with_values(program.K.values.double()), dy.dtype, dy.double()
    linear = program._replace(K=K, objective=None, inverse=None, stiffness=None)
    for _ in range(RAY_ROUNDS):
        allowed = (dy != 0) & torch.where(dy > 0, upper, lower).isfinite()
        if used is not None and not maybe_any(allowed != (dy != 0)):
            break
        dy, used, factors = dy * allowed, allowed, Factors(linear, allowed)
        for _ in range(3):
            dy = dy - factors.solve(torch.cat([K.adjoint(dy), 0 * dy], 1))[:, n:]
    return dy.to(dtype)
