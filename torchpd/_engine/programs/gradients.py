"""The implicit gradients of quadratic and cone programs, by direct solves."""

from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, ratio
from torchpd._core.linalg import LinearFunction, least_squares
from torchpd._core.tracing import plain
from torchpd._core.tree import subset
from torchpd._engine.autodiff.implicit import Conditions
from torchpd._engine.plan import Outcome
from torchpd._engine.programs.active_system import ActiveSystem, Factors, refined, with_inverse
from torchpd._engine.programs.cone_system import ConeSystem
from torchpd._engine.programs.program import Program, active_bounds

# All of these are tuned.
CONE_SHIFT = 1e-8  # regularises a cone program's factors; iterative refinement removes its effect
REFINED = 1e-10  # a relative residual that needs no more refinement
SLOWEST = 1e-6  # a step of refinement is assumed to remove at least this share of the error
MATERIAL = 1e-3  # a relative error in a gradient that deserves a warning


class ProgramConditions(Conditions):
    """The optimality conditions of an equilibrated `program` without `g`.

    `known` is that program as it was solved, without gradients.
    """

    keeps_failed: bool  # whether least squares go on from a direct solve that failed, or from zero

    def __init__(self, program: Program, outcome: Outcome, tol: float, max_iter: int) -> None:
        super().__init__(outcome.answer, max(tol, 1e-8), max_iter)
        self.program, self.known = program, outcome.program or program

    def _solved(
        self, apply: LinearFunction, transpose: LinearFunction, inverse: LinearFunction, b: Tensor
    ) -> Pair:
        """The `v` with `apply(v) = b`, from an approximate `inverse`; and its relative error."""
        weights = ratio(b.new_ones(1), norm(b))[:, None]
        v, error = refined(apply, inverse, b, weights, REFINED)
        if (failed := error > self.tol).any():
            # A singular system gets its least-squares solution, not one the size of 1/shift.
            if not self.keeps_failed:
                v, error = choose(~failed, v, 0.0), error.where(~failed, 1.0)
            left = choose(failed, b - apply(v), 0.0)
            more, share = least_squares(apply, transpose, left, self.tol, self.max_iter)
            v, error = v + more, torch.where(failed, error * share, error)
        if (is_rough := (error > REFINED) & (error <= self.tol)).any():
            error = error.maximum(self._hidden_error(apply, inverse, b, v).where(is_rough, 0))
        return v, error

    def _hidden_error(
        self, apply: LinearFunction, inverse: LinearFunction, b: Tensor, v: Tensor
    ) -> Tensor:
        """The relative error `(B,)` in the primal part of `v`, where it is material, and else zero.

        With nearly parallel active rows, the shift in the factors stalls refinement at a residual
        that looks small. The corrections then shrink geometrically, and their sum is the error.
        Rows that differ only by the rounding of the data count as one.
        """
        n, left = self.x.shape[1], b - apply(v)
        stalled = norm(left) > max(REFINED, self.known.precision / 4) * (norm(b) + norm(v[:, :n]))
        moves = []
        for _ in range(3):
            left = left - apply(move := inverse(left))
            moves.append(norm(move[:, :n]))
        error = moves[1] / (1 - ratio(moves[2], moves[1])).clamp(min=SLOWEST)
        error = ratio(error, norm(v[:, :n]).maximum(MATERIAL * norm(b)))
        return torch.where(stalled & (error > MATERIAL), error, 0)


class ActiveSet(ProgramConditions):
    """For a box: a linear system on the active rows."""

    keeps_failed = False

    def __init__(self, program: Program, outcome: Outcome, tol: float, max_iter: int) -> None:
        super().__init__(program, outcome, tol, max_iter)
        assert program.box is not None
        self.factors, self.solve_active = outcome.factors, outcome.solve_active
        self.active, self.bounds = active_bounds(program.box, self.y)

    def frozen(self) -> Self:
        if self.known is self.program or not plain(self.x):
            return super().frozen()
        return self._replace(program=None, bounds=None)  # only `residual` reads them

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        """Only its derivatives are used, so the products are left out if they have none."""
        K, P, objective = self.program.K, self.program.P, self.program.objective
        assert objective is not None
        if plain(x) and not any(t.requires_grad for t in (x, y, K.values, (P or K).values)):
            return -objective.q, self.bounds
        gradient = objective.gradient(x) + K.adjoint(self.active * y)
        return -gradient, self.bounds - torch.where(self.active, K(x), y)

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        b = torch.cat([rhs[0], torch.where(self.active, rhs[1], 0)], 1)
        if self.solve_active is not None and plain(b):
            v, error = self.solve_active(b), b.new_zeros(len(b))
        else:
            program = self.known.ready()
            has_factors = program.has_factors(len(b))
            program = with_inverse(program) if has_factors else program
            inverse = self._inverse(program) if has_factors else torch.zeros_like
            system = ActiveSystem(program, self.active)
            v, error = self._solved(system, system, inverse, b)
        x, y = v.tensor_split([self.x.shape[1]], 1)
        return (x, torch.where(self.active, y, rhs[1])), error

    def _inverse(self, program: Program) -> LinearFunction:
        """The polishing's factors serve again for the samples whose active rows stayed the same."""
        kept, active = self.factors, self.active
        if kept is None or (is_stale := (kept.active != active).any(1)).all():
            return Factors(program, active).solve
        if not len(stale := is_stale.nonzero()[:, 0]):
            return kept.solve
        fresh = Factors(subset(program, stale), active[stale])
        return lambda r: kept.solve(r).index_copy(0, stale, fresh.solve(r[stale]))


class ConeProgram(ProgramConditions):
    """For cones: `Px + q + Kᵀy = 0` and `Kx = Π(Kx + y/σ)`."""

    keeps_failed = True

    def __init__(self, program: Program, outcome: Outcome, tol: float, max_iter: int) -> None:
        super().__init__(program, outcome, tol, max_iter)
        self.sigma = choose(self.trusted, outcome.answer.steps["sigma"].detach(), 1.0)[:, None]

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        program, image = self.program, self.program.K(x)
        miss = image - program.h.project_domain(image + y / self.sigma)
        return -program.descent(x, program.K.adjoint(y)) / self.sigma, -miss

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        # In `x` and `y/σ` the Jacobian is `[[P/σ, Kᵀ], [GK, −D]]`.
        program, sigma, n = self.known.ready(), self.sigma, self.x.shape[1]
        K, P, mu = program.K, program.P, torch.full_like(sigma, CONE_SHIFT)
        system = ConeSystem(program, K(self.x) + self.y / sigma, sigma)
        G = system.of_jacobian(lambda _, G: G, 0 * mu)
        G_inverse, solver = system.of_jacobian(lambda _, G: 1 / G, mu), system.solver(mu)

        def first_row(x: Tensor, u: Tensor) -> Tensor:
            return K.adjoint(u) if P is None else K.adjoint(u) + P(x) / sigma

        def jacobian(v: Tensor) -> Tensor:
            x, u = v.tensor_split([n], 1)
            return torch.cat([first_row(x, u), G(K(x) + u) - u], 1)

        def transpose(v: Tensor) -> Tensor:
            x, u = v.tensor_split([n], 1)
            return torch.cat([first_row(x, held := G(u)), K(x) + held - u], 1)

        def inverse(r: Tensor) -> Tensor:
            first, second = r.tensor_split([n], 1)
            x, y = solver(sigma * first, second if transposed else G_inverse(second))
            return torch.cat([x, K(x) - second + y / sigma if transposed else y / sigma], 1)

        b = torch.cat([rhs[0], rhs[1] * sigma if transposed else rhs[1]], 1)
        apply, other = (transpose, jacobian) if transposed else (jacobian, transpose)
        v, error = self._solved(apply, other, inverse, b)
        x, u = v.tensor_split([n], 1)
        return (x, u if transposed else u * sigma), error
