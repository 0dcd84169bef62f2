"""The optimality conditions on the active rows: they polish a solution and differentiate it."""

import torch
from torch import Tensor

from torchpd._batch import choose, norm, ratio
from torchpd._implicit import Conditions, Pair
from torchpd._linalg import least_squares, matvec
from torchpd._loop import State
from torchpd._qp.metrics import cholesky
from torchpd._qp.program import Equilibration, Program
from torchpd._result import Status
from torchpd._term import Term

PRIMAL_SHIFT, DUAL_SHIFT = 1e-6, 1e-12
REFINEMENTS = 12


class Factors(Term):
    """Of a dense `ActiveSystem`: `P⁻¹`, and Cholesky's of `AP⁻¹Aᵀ` on each sample's active rows."""

    def __init__(self, program: Program, active: Tensor) -> None:
        self.active, A = active, program.A.values
        (batch, n), count = program.q.shape, int(active.sum(1).max())
        self.kept, self.rows = kept, rows = active.to(A.dtype).topk(count, sorted=False)
        self.inverse = inverse = _shifted_inverse(program)
        if len(A) == len(inverse) == 1 and A.shape[1] ** 2 <= batch * count * n:
            schur = (A[0] @ inverse[0] @ A[0].T)[rows[:, :, None], rows[:, None]]
        else:
            chosen = A.expand(batch, -1, -1)[torch.arange(batch, device=A.device)[:, None], rows]
            schur = chosen @ (inverse[0] if len(inverse) == 1 else inverse) @ chosen.mT
        schur.mul_(kept[:, :, None]).mul_(kept[:, None])
        diagonal = schur.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        self.factor = cholesky(schur, DUAL_SHIFT)

    def solve(self, program: Program, rhs: Tensor) -> Tensor:
        """Exact but for the shifts."""
        first, second = rhs.tensor_split([program.q.shape[1]], 1)
        excess = (program.A(matvec(self.inverse, first)) - second).gather(1, self.rows) * self.kept
        half = torch.linalg.solve_triangular(self.factor, excess[:, :, None], upper=False)
        found = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[:, :, 0]
        y = torch.zeros_like(second).scatter(1, self.rows, found)
        x = matvec(self.inverse, first - program.A.transposed(y))
        return torch.cat([x, torch.where(self.active, y, second)], 1)


class ActiveSystem:
    """The symmetric matrix `[[P, Aᵀ], [A, 0]]` on the `active` rows, and `I` on the others."""

    def __init__(self, program: Program, active: Tensor) -> None:
        self.program, self.active = program, active.to(program.q.dtype)

    def __call__(self, v: Tensor) -> Tensor:
        p, (x, y) = self.program, v.tensor_split([self.program.q.shape[1]], 1)
        first = p.curvature(x) + p.A.transposed(self.active * y)
        return torch.cat([first, torch.lerp(y, p.A(x), self.active)], 1)

    def direct(self, factors: Factors, rhs: Tensor, enough: Tensor) -> tuple[Tensor, Tensor]:
        """A solution and its relative residual, refined until the residual's norm is `enough`."""
        v, residual, error = torch.zeros_like(rhs), rhs, norm(rhs)
        for _ in range(REFINEMENTS):
            trial = v + factors.solve(self.program, residual)
            left = rhs - self(trial)
            better = norm(left) < 0.5 * error
            v, residual = choose(better, trial, v), choose(better, left, residual)
            error = norm(residual)
            if not (better & (error > enough)).any():
                break
        return v, ratio(error, norm(rhs))


def _shifted_inverse(program: Program) -> Tensor:
    """`P⁻¹`, shifted only where `P` is nearly singular, since a shift costs refinements."""
    q = program.q
    identity = torch.eye(q.shape[1], dtype=q.dtype, device=q.device)[None]
    if program.P is None:
        return identity / PRIMAL_SHIFT
    P = program.P.values
    factor, failures = torch.linalg.cholesky_ex(P)
    singular = (failures > 0) | (factor.diagonal(dim1=1, dim2=2).amin(1) ** 2 < 100 * PRIMAL_SHIFT)
    if singular.any():
        factor = choose(singular, cholesky(P + PRIMAL_SHIFT * identity, 0), factor)
    return torch.cholesky_inverse(factor)


def active_bounds(program: Program, y: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that hold with equality, and their bounds (zero for the others)."""
    active = (y != 0) | (program.lower == program.upper)
    return active, torch.where(active, torch.where(y > 0, program.upper, program.lower), 0)


def polished(program: Program, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Factors]:
    """The nearest point that meets the conditions exactly, if `y` has the right active rows."""
    active, bounds = active_bounds(program, y)
    system, point = ActiveSystem(program, active), torch.cat([x, y], 1)
    target = torch.cat([-program.q, bounds], 1)
    factors = Factors(program, active)
    point = point + system.direct(factors, target - system(point), 1e-14 * norm(target))[0]
    new_x, new_y = point.tensor_split([x.shape[1]], 1)
    return new_x, torch.where((new_y * y > 0) | (program.lower == program.upper), new_y, 0), factors


class ActiveSetConditions(Conditions):
    """`factors` from the polishing are used again if the active rows stayed the same."""

    def __init__(
        self, program: Program, answer: State, factors: Factors | None, tol: float, max_iter: int
    ) -> None:
        status = answer["status"]
        self.program, self.factors, self.max_iter = program, factors, max_iter
        self.tol = max(tol, 1e-8, 100 * torch.finfo(program.q.dtype).eps)
        self.trusted = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_ITER))
        self.x, self.y = (choose(self.trusted, answer[key], 0.0) for key in "xy")
        self.scales = {name: answer[name] for name in ("rows", "columns", "cost")}

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        active, bounds = active_bounds(self.program, self.y)
        first, second = ActiveSystem(self.program, active)(torch.cat([x, y], 1)).tensor_split(
            [x.shape[1]], 1
        )
        return -self.program.q - first, bounds - second

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        scaling = Equilibration(**self.scales)
        rows, columns, cost = scaling.rows, scaling.columns, scaling.cost
        active = active_bounds(self.program, self.y)[0]
        system = ActiveSystem(scaling.apply(self.program), active)
        b = torch.cat([cost * columns * rhs[0], torch.where(active, rows * rhs[1], 0)], 1)
        v, error = torch.zeros_like(b), (norm(b) > 0).to(b.dtype)
        if self.program.is_dense:
            factors = self.factors
            if factors is None or not torch.equal(factors.active, active):
                factors = Factors(system.program, active)
            v, error = system.direct(factors, b, 1e-10 * norm(b))
        if (failed := error > self.tol).any():
            # A singular system gets its least-squares solution, not one the size of 1/shift.
            rest = least_squares(system, system, choose(failed, b, 0.0), self.tol, self.max_iter)
            v, error = choose(failed, rest[0], v), torch.where(failed, rest[1], error)
        x, y = v.tensor_split([columns.shape[1]], 1)
        return (columns * x, torch.where(active, rows * y / cost, rhs[1])), error
