"""The optimality conditions of a cone program, whose linear system is solved directly."""

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, ratio
from torchpd._core.linalg import least_squares
from torchpd._engine.autodiff.implicit import Conditions
from torchpd._engine.loop import Answer
from torchpd._engine.programs.active_system import REFINED, hidden_error, refined
from torchpd._engine.programs.cone_system import ConeSystem
from torchpd._engine.programs.program import Program

SHIFT = 1e-8  # tuned: regularises the factors, and iterative refinement removes its effect


class ConeProgram(Conditions):
    """`Px + q + Kᵀy = 0` and `Kx = Π(Kx + y/σ)`, for an equilibrated `program`.

    `known` is that program as it was solved, without gradients.
    """

    def __init__(
        self, program: Program, known: Program, answer: Answer, tol: float, max_iter: int
    ) -> None:
        super().__init__(answer, max(tol, 1e-8), max_iter)
        self.program, self.known = program, known
        self.sigma = choose(self.trusted, answer.steps["sigma"].detach(), 1.0)[:, None]

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        program, image = self.program, self.program.K(x)
        miss = image - program.h.project_domain(image + y / self.sigma)
        return -program.descent(x, program.K.adjoint(y)) / self.sigma, -miss

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        # In `x` and `y/σ` the Jacobian is `[[P/σ, Kᵀ], [GK, −D]]`.
        program, sigma, n = self.known.ready(), self.sigma, self.x.shape[1]
        K, P, mu = program.K, program.P, torch.full_like(sigma, SHIFT)
        system = ConeSystem(program, K(self.x) + self.y / sigma, sigma)
        G, H = (
            system.of_jacobian(lambda _, G: G, 0 * mu),
            system.of_jacobian(lambda _, G: 1 / G, mu),
        )
        solver = system.solver(mu)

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
            x, y = solver(sigma * first, second if transposed else H(second))
            return torch.cat([x, K(x) - second + y / sigma if transposed else y / sigma], 1)

        b = torch.cat([rhs[0], rhs[1] * sigma if transposed else rhs[1]], 1)
        apply, other = (transpose, jacobian) if transposed else (jacobian, transpose)
        v, error = refined(apply, inverse, b, ratio(torch.ones_like(mu), norm(b)[:, None]), REFINED)
        if (failed := error > self.tol).any():
            # A singular system gets its least-squares solution, not one the size of 1/shift.
            left = choose(failed, b - apply(v), 0.0)
            more, share = least_squares(apply, other, left, self.tol, self.max_iter)
            v, error = v + more, torch.where(failed, error * share, error)
        if (error > REFINED).any():
            error = error.maximum(hidden_error(apply, inverse, b, v, program))
        x, u = v.tensor_split([n], 1)
        return (x, u if transposed else u * sigma), error
