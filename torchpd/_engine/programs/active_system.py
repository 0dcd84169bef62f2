"""The optimality conditions on the active rows of a quadratic program, and their factors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, or_else
from torchpd._core.linalg import LinearFunction, cholesky, cholesky_solve, inverse_from, matvec
from torchpd._core.reads import maybe_any
from torchpd._engine.programs.program import Program
from torchpd.operators._entries import Dense, Entries

# Takes `K`, `first` and `second`. Gives `x` and `y` with `Px + Kᵀy = first`, and `Kx = second` on
# the active rows.
Solver = Callable[[Entries, Tensor, Tensor], Pair]
# All of these are tuned.
# Regularisation that lets a singular system be factored: of `P`, and of the dense and the sparse
# Schur complement. Iterative refinement removes its effect.
PRIMAL_SHIFT, DUAL_SHIFT, SPARSE_SHIFT = 1e-6, 1e-12, 1e-14
DETACHED = 1e40  # on the diagonal, this takes an inactive row out of a sparse system
REFINEMENTS = 12  # the most steps of iterative refinement
MOST_SPARE = 1 << 24  # entries that a batch's factors may have, if they hold more than `2n` rows


def with_inverse(program: Program) -> Program:
    """A dense, equilibrated `program` with `P⁻¹`, shifted only where `P` is nearly singular.

    There `P` also loses the negative curvature that rounding left, along which `x` would run away.
    """
    if program.inverse is not None or not isinstance(program.P, Dense):
        return program
    P = program.P.values
    factor, failures = torch.linalg.cholesky_ex(P)
    singular = (failures > 0) | (factor.diagonal(dim1=1, dim2=2).amin(1) ** 2 < 100 * PRIMAL_SHIFT)
    if singular.any():
        identity = torch.eye(P.shape[1], dtype=P.dtype, device=P.device)
        if torch.linalg.cholesky_ex(P + 1e-12 * identity).info.any():
            values, vectors = torch.linalg.eigh(P)
            P = P - (vectors * values.clamp(max=0)[:, None]) @ vectors.mT
            program = program.with_objective(P=Dense(P))
        factor = choose(singular, cholesky(P + PRIMAL_SHIFT * identity, 0), factor)
    return program._replace(inverse=inverse_from(factor))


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


class Factors(ActiveSystem):
    """An `ActiveSystem` that has been factored."""

    def __init__(self, program: Program, active: Tensor) -> None:
        super().__init__(program, active)
        self.solver = (_dense_solver if program.saddle is None else _sparse_solver)(program, active)

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve the system, exactly but for the regularisation."""
        first, second = rhs.tensor_split([self.program.K.shape[1]], 1)
        rows, columns = self.program.stiffness or (1.0, 1.0)
        x, y = self.solver(self.program.K, first / columns, second)
        return torch.cat([x, torch.where(self.active, y * rows, second)], 1)


def _dense_solver(program: Program, active: Tensor) -> Solver:
    """From `P⁻¹`, and the Cholesky factor of `KP⁻¹Kᵀ` on each sample's active rows."""
    K, inverse = program.K.dense(), program.inverse
    batch, n, count = len(active), K.shape[2], _rows_to_factor(active, K.shape[2])
    kept, rows = active.to(K.dtype).topk(count, sorted=False)
    if inverse is None:
        inverse = torch.eye(n, dtype=K.dtype, device=K.device)[None] / PRIMAL_SHIFT
    if len(K) == len(inverse) == 1 and K.shape[1] ** 2 <= batch * count * n:
        schur = (K[0] @ inverse[0] @ K[0].T)[rows[:, :, None], rows[:, None]]
    else:
        chosen = K.expand(batch, -1, -1)[torch.arange(batch, device=K.device)[:, None], rows]
        schur = chosen @ (inverse[0] if len(inverse) == 1 else inverse) @ chosen.mT
    schur.mul_(kept[:, :, None]).mul_(kept[:, None])
    diagonal = schur.diagonal(dim1=1, dim2=2)
    diagonal += diagonal == 0
    factor = cholesky(schur, DUAL_SHIFT)

    def solve(K: Entries, first: Tensor, second: Tensor) -> Pair:
        excess = (K(matvec(inverse, first)) - second).gather(1, rows) * kept
        y = torch.zeros_like(second).scatter(1, rows, cholesky_solve(factor, excess))
        return matvec(inverse, first - K.adjoint(y)), y

    return solve


def _rows_to_factor(active: Tensor, n: int) -> int:
    """All active rows, if they fit and can be counted. Of more than `n`, some repeat others."""
    if not active.is_cpu:
        return min(active.shape[1], 2 * n)
    return min(int(active.sum(1).max()), max(2 * n, math.isqrt(MOST_SPARE // len(active))))


def _sparse_solver(program: Program, active: Tensor) -> Solver:
    """From the `LDLᵀ` factors of the whole matrix, regularised to be quasi-definite."""
    assert program.saddle is not None
    K, P = program.K, program.P
    primal = K.values.new_full((1, K.shape[1]), PRIMAL_SHIFT)
    pivots = primal if P is None else primal + P.diagonal()
    dual = or_else(SPARSE_SHIFT * K.absolute(2)(1 / pivots), 1)
    factor = program.saddle.factored(P, K, primal, torch.where(active, dual, DETACHED))
    return lambda _, first, second: factor.solve_blocks(first, second)


def refined(
    apply: LinearFunction, inverse: LinearFunction, rhs: Tensor, weights: Tensor, enough: float
) -> Pair:
    """A solution, refined until its weighted residual is `enough`; and that residual."""
    v, residual, error = torch.zeros_like(rhs), rhs, norm(weights * rhs)
    for _ in range(REFINEMENTS):
        trial = v + inverse(residual)
        left = rhs - apply(trial)
        better = (size := norm(weights * left)) < 0.5 * error
        v, residual = choose(better, trial, v), choose(better, left, residual)
        error = torch.where(better, size, error)
        if not maybe_any(better & (error > enough)):
            break
    return v, error
