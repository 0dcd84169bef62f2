"""The optimality conditions on the active rows of a quadratic program, solved directly."""

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, ratio
from torchpd._core.linalg import cholesky, matvec
from torchpd._core.tree import Node, selected
from torchpd._engine.program import Objective, Program, active_bounds
from torchpd._engine.residuals import Residuals
from torchpd._engine.steering import Review
from torchpd.methods._base import Steps

PRIMAL_SHIFT, DUAL_SHIFT = 1e-6, 1e-12
REFINEMENTS, RAY_ROUNDS = 12, 4
PROMISING = 1e-3  # the overall error from which the active rows may be right
EXACT = 1e-11  # a residual that leaves nothing to wait for
FIRST_TRY, LATER = 150, 1.5  # iterations for a try regardless, and the factor between such tries
PATIENCE = 500  # iterations, beyond twice those that met the tolerance


class Factors(Node):
    """Of a dense `ActiveSystem`: `P⁻¹`, and Cholesky's of `KP⁻¹Kᵀ` on each sample's active rows."""

    batch_fields = ()  # they stay those of the batch that they were made for

    def __init__(self, program: Program, active: Tensor) -> None:
        self.active, K = active, program.K.dense()
        batch, n, count = len(active), K.shape[2], int(active.sum(1).max())
        self.kept, self.rows = kept, rows = active.to(K.dtype).topk(count, sorted=False)
        self.inverse = inverse = _shifted_inverse(program)
        if len(K) == len(inverse) == 1 and K.shape[1] ** 2 <= batch * count * n:
            schur = (K[0] @ inverse[0] @ K[0].T)[rows[:, :, None], rows[:, None]]
        else:
            chosen = K.expand(batch, -1, -1)[torch.arange(batch, device=K.device)[:, None], rows]
            schur = chosen @ (inverse[0] if len(inverse) == 1 else inverse) @ chosen.mT
        schur.mul_(kept[:, :, None]).mul_(kept[:, None])
        diagonal = schur.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        self.factor = cholesky(schur, DUAL_SHIFT)

    def solve(self, program: Program, rhs: Tensor) -> Tensor:
        """Exact but for the shifts."""
        first, second = rhs.tensor_split([program.K.shape[1]], 1)
        excess = (program.K(matvec(self.inverse, first)) - second).gather(1, self.rows) * self.kept
        half = torch.linalg.solve_triangular(self.factor, excess[:, :, None], upper=False)
        found = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, :, 0]
        y = torch.zeros_like(second).scatter(1, self.rows, found)
        x = matvec(self.inverse, first - program.K.adjoint(y))
        return torch.cat([x, torch.where(self.active, y, second)], 1)


class ActiveSystem:
    """The symmetric matrix `[[P, Kᵀ], [K, 0]]` on the `active` rows, and `I` on the others."""

    def __init__(self, program: Program, active: Tensor) -> None:
        self.program, self.active = program, active

    def __call__(self, v: Tensor) -> Tensor:
        K, P = self.program.K, self.program.P
        x, y = v.tensor_split([K.shape[1]], 1)
        first = K.adjoint(self.active * y)
        first = first if P is None else first + P(x)
        return torch.cat([first, torch.where(self.active, K(x), y)], 1)

    def refined(self, factors: Factors, rhs: Tensor, weights: Tensor, enough: float) -> Pair:
        """A solution, refined until the norm of its weighted residual is `enough`; and that norm."""
        v, residual, error = torch.zeros_like(rhs), rhs, norm(weights * rhs)
        for _ in range(REFINEMENTS):
            trial = v + factors.solve(self.program, residual)
            left = rhs - self(trial)
            better = (size := norm(weights * left)) < 0.5 * error
            v, residual = choose(better, trial, v), choose(better, left, residual)
            error = torch.where(better, size, error)
            if not (better & (error > enough)).any():
                break
        return v, error


class Polisher(Node):
    """Tries the direct solve whenever a run has come closer, and keeps each sample's best point.

    A small residual can hide a wrong vertex, which an exact solve cannot. So a sample that meets
    its tolerance goes on for a while, unless its residual is down to rounding.
    """

    batch_fields = ("best", "residual", "tried", "next_try", "met_at")

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.best = x, y
        self.factors: Factors | None = None
        self.residual = self.met_at = torch.full_like(x[:, 0], torch.inf)
        self.tried, self.next_try = torch.full_like(x[:, 0], PROMISING), 0 * x[:, 0] + FIRST_TRY

    def improved(
        self, residuals: Residuals, review: Review, steps: Steps, done: int, is_last: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The best `x` and `y` so far, their residual, and which samples should go on regardless."""
        x, y, mean = review.x, review.y, torch.maximum(*review.errors.overall)
        self._record(x, y, review.errors.worst)
        due = ((mean <= self.tried) | (done >= self.next_try) | is_last) & mean.isfinite()
        samples = due.nonzero()[:, 0]
        if len(samples):
            part = residuals if len(samples) == len(x) else selected(residuals, samples)
            assert part is not None
            point, factors = _polished(part, x[samples], y[samples])
            steps = {name: value[samples] for name, value in steps.items()}
            error = part(*point, steps, exact_duals=True).worst
            wholes = x, y, torch.full_like(mean, torch.inf)
            self._record(
                *(a.index_copy(0, samples, b) for a, b in zip(wholes, (*point, error), strict=True))
            )
            self.tried = torch.where(due, mean.minimum(self.tried) / 10, self.tried)
            self.next_try = torch.where(due, max(FIRST_TRY, LATER * done), self.next_try)
            self.factors = self.factors or factors
        self.met_at = torch.where(
            self.residual <= residuals.tol, self.met_at.clamp(max=done), self.met_at
        )
        waits = (
            (self.residual > max(EXACT, 3 * residuals.precision))
            & (done < 2 * self.met_at + PATIENCE)
            & (not is_last)
        )
        residual = torch.where(mean.isnan(), mean, self.residual)
        return *self.best, residual, waits

    def _record(self, x: Tensor, y: Tensor, residual: Tensor) -> None:
        # Once the tolerance is met, a little less is no reason to follow a drift on rounding.
        better = residual <= torch.where(self.met_at.isinf(), self.residual, self.residual / 10)
        self.best = choose(better, x, self.best[0]), choose(better, y, self.best[1])
        self.residual = torch.where(better, residual, self.residual)


def _polished(residuals: Residuals, x: Tensor, y: Tensor) -> tuple[Pair, Factors]:
    """The nearest point that meets the conditions exactly, if `y` has the right active rows."""
    program, units = residuals.program, residuals.units
    assert program is not None and program.box is not None and program.objective is not None
    active, bounds = active_bounds(program.box, y)
    system, factors = ActiveSystem(program, active), Factors(program, active)
    point, target = torch.cat([x, y], 1), torch.cat([-program.objective.q, bounds], 1)
    rows, columns = residuals.terms(x, y)
    assert columns is not None
    scales = target.abs() + torch.cat([columns + units.force, rows + units.image], 1)
    move = system.refined(factors, target - system(point), ratio(1 + 0 * scales, scales), 1e-14)[0]
    new_x, new_y = (point + move).tensor_split([x.shape[1]], 1)
    right_sign = (new_y * y.sign() > 0) | (program.box[0] == program.box[1])
    return (new_x, torch.where(right_sign, new_y, 0)), factors


def _shifted_inverse(program: Program) -> Tensor:
    """`P⁻¹`, shifted only where `P` is nearly singular, since a shift costs refinements."""
    K = program.K.values
    identity = torch.eye(program.K.shape[1], dtype=K.dtype, device=K.device)[None]
    if program.P is None:
        return identity / PRIMAL_SHIFT
    P = program.P.dense()
    factor, failures = torch.linalg.cholesky_ex(P)
    singular = (failures > 0) | (factor.diagonal(dim1=1, dim2=2).amin(1) ** 2 < 100 * PRIMAL_SHIFT)
    if singular.any():
        factor = choose(singular, cholesky(P + PRIMAL_SHIFT * identity, 0), factor)
    return torch.cholesky_inverse(factor)


def polished_ray(program: Program, dx: Tensor) -> Tensor:
    """The nearest direction that `P` does not bend and that crosses no bound, if `dx` is close."""
    assert program.box is not None
    (lower, upper), held = program.box, torch.zeros_like(program.K(dx), dtype=torch.bool)
    for _ in range(RAY_ROUNDS):
        image = program.K(dx)
        crossing = torch.where(image > 0, upper, lower).isfinite() & ~held
        if _ and not crossing.any():
            break
        held = held | crossing
        system, factors = ActiveSystem(program, held), Factors(program, held)
        point = torch.cat([dx, torch.zeros_like(image)], 1)
        for _ in range(4):
            point = point - factors.solve(program, system(point))
            point[:, dx.shape[1] :] = 0
        dx = point[:, : dx.shape[1]]
    return dx


def polished_multipliers(program: Program, dy: Tensor) -> Tensor:
    """The nearest direction with `Kᵀdy = 0` on the rows that have the bound it pushes against."""
    assert program.box is not None and program.objective is not None
    (lower, upper), n = program.box, program.K.shape[1]
    linear = program._replace(objective=Objective(None, program.objective.q))
    used = dy != 0
    for _ in range(RAY_ROUNDS):
        wrong = used & torch.where(dy > 0, upper, lower).isinf()
        if _ and not wrong.any():
            break
        used = used & ~wrong
        dy, factors = dy * used, Factors(linear, used)
        for _ in range(3):
            dy = dy - factors.solve(linear, torch.cat([program.K.adjoint(dy), 0 * dy], 1))[:, n:]
    return dy
