"""The optimality conditions on the active rows of a quadratic program, and their factors."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, or_else, ratio
from torchpd._core.linalg import LinearFunction, cholesky, cholesky_solve, inverse_from, matvec
from torchpd._core.reads import maybe_any
from torchpd._core.tree import Node
from torchpd._engine.programs.program import Objective, Program
from torchpd.operators._entries import Dense

# All of these are tuned.
# Regularisation that lets a singular system be factored: of `P`, and of the dense and the sparse
# Schur complement. Iterative refinement removes its effect.
PRIMAL_SHIFT, DUAL_SHIFT, SPARSE_SHIFT = 1e-6, 1e-12, 1e-14
DETACHED = 1e40  # on the diagonal, this takes an inactive row out of a sparse system
REFINEMENTS = 12  # the most steps of iterative refinement
REFINED = 1e-10  # a relative residual that needs no more of them
SLOWEST = 1e-6  # a step is assumed to remove at least this share of the error
MATERIAL = 1e-3  # a relative error in a gradient that deserves a warning
MOST_SPARE = 1 << 24  # entries that a batch's factors may have, if they hold more than `2n` rows


def with_inverse(program: Program) -> Program:
    """A dense, equilibrated `program` with `P⁻¹`, shifted only where `P` is nearly singular.

    There `P` also loses the negative curvature that rounding left, along which `x` would run away.
    """
    if program.objective is None or not isinstance(program.P, Dense):
        return program
    P = program.P.values
    factor, failures = torch.linalg.cholesky_ex(P)
    singular = (failures > 0) | (factor.diagonal(dim1=1, dim2=2).amin(1) ** 2 < 100 * PRIMAL_SHIFT)
    if singular.any():
        identity = torch.eye(P.shape[1], dtype=P.dtype, device=P.device)
        if torch.linalg.cholesky_ex(P + 1e-12 * identity).info.any():
            values, vectors = torch.linalg.eigh(P)
            P = P - (vectors * values.clamp(max=0)[:, None]) @ vectors.mT
            objective = Objective(Dense(P), program.objective.q)
            program = program._replace(f=objective, objective=objective)
        factor = choose(singular, cholesky(P + PRIMAL_SHIFT * identity, 0), factor)
    return program._replace(inverse=inverse_from(factor))


class Factors(Node, ABC):
    """The factors of an `ActiveSystem`."""

    batch_fields = ()  # they stay those of the batch that they were made for
    active: Tensor

    def solve(self, program: Program, rhs: Tensor) -> Tensor:
        """Solve the system, exactly but for the regularisation."""
        first, second = rhs.tensor_split([program.K.shape[1]], 1)
        rows, columns = program.stiffness or (1.0, 1.0)
        x, y = self._solved(program, first / columns, second)
        return torch.cat([x, torch.where(self.active, y * rows, second)], 1)

    @abstractmethod
    def _solved(self, program: Program, first: Tensor, second: Tensor) -> Pair:
        """`x` and `y` with `Px + Kᵀy = first`, and `Kx = second` on the active rows."""


def factors_of(program: Program, active: Tensor) -> Factors:
    return (_DenseFactors if program.saddle is None else _SparseFactors)(program, active)


class _DenseFactors(Factors):
    """`P⁻¹`, and the Cholesky factor of `KP⁻¹Kᵀ` on each sample's active rows."""

    def __init__(self, program: Program, active: Tensor) -> None:
        self.active, K = active, program.K.dense()
        batch, n, count = len(active), K.shape[2], _rows_to_factor(active, K.shape[2])
        self.kept, self.rows = kept, rows = active.to(K.dtype).topk(count, sorted=False)
        inverse = program.inverse
        if inverse is None:
            inverse = torch.eye(n, dtype=K.dtype, device=K.device)[None] / PRIMAL_SHIFT
        self.inverse = inverse
        if len(K) == len(inverse) == 1 and K.shape[1] ** 2 <= batch * count * n:
            schur = (K[0] @ inverse[0] @ K[0].T)[rows[:, :, None], rows[:, None]]
        else:
            chosen = K.expand(batch, -1, -1)[torch.arange(batch, device=K.device)[:, None], rows]
            schur = chosen @ (inverse[0] if len(inverse) == 1 else inverse) @ chosen.mT
        schur.mul_(kept[:, :, None]).mul_(kept[:, None])
        diagonal = schur.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        self.factor = cholesky(schur, DUAL_SHIFT)

    def _solved(self, program: Program, first: Tensor, second: Tensor) -> Pair:
        excess = (program.K(matvec(self.inverse, first)) - second).gather(1, self.rows) * self.kept
        y = torch.zeros_like(second).scatter(1, self.rows, cholesky_solve(self.factor, excess))
        return matvec(self.inverse, first - program.K.adjoint(y)), y


def _rows_to_factor(active: Tensor, n: int) -> int:
    """All active rows, if they fit and can be counted. Of more than `n`, some repeat others."""
    if not active.is_cpu:
        return min(active.shape[1], 2 * n)
    return min(int(active.sum(1).max()), max(2 * n, math.isqrt(MOST_SPARE // len(active))))


class _SparseFactors(Factors):
    """The `LDLᵀ` factors of the whole matrix, regularised to be quasi-definite."""

    def __init__(self, program: Program, active: Tensor) -> None:
        assert program.saddle is not None
        self.active, K, P = active, program.K, program.P
        primal = K.values.new_full((1, K.shape[1]), PRIMAL_SHIFT)
        pivots = primal if P is None else primal + P.diagonal()
        dual = or_else(SPARSE_SHIFT * K.absolute(2)(1 / pivots), 1)
        factor = program.saddle.factored(P, K, primal, torch.where(active, dual, DETACHED))
        self.solve_saddle = factor.solve

    def _solved(self, program: Program, first: Tensor, second: Tensor) -> Pair:
        x, y = self.solve_saddle(torch.cat([first, second], 1)).tensor_split([first.shape[1]], 1)
        return x, y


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
        """See `refined`."""
        return refined(self, lambda r: factors.solve(self.program, r), rhs, weights, enough)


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


def hidden_error(
    apply: LinearFunction, inverse: LinearFunction, rhs: Tensor, v: Tensor, program: Program
) -> Tensor:
    """The relative error `(B,)` in the primal part of `v`, where it is material, and else zero.

    With nearly parallel active rows, the shift in the factors stalls refinement at a residual that
    looks small. The corrections then shrink geometrically, and their sum is the error. Rows that
    differ only by the rounding of the data count as one.
    """
    n, left = program.K.shape[1], rhs - apply(v)
    stalled = norm(left) > max(REFINED, program.precision / 4) * (norm(rhs) + norm(v[:, :n]))
    moves = []
    for _ in range(3):
        left = left - apply(move := inverse(left))
        moves.append(norm(move[:, :n]))
    error = moves[1] / (1 - ratio(moves[2], moves[1])).clamp(min=SLOWEST)
    error = ratio(error, norm(v[:, :n]).maximum(MATERIAL * norm(rhs)))
    return torch.where(stalled & (error > MATERIAL), error, 0)
