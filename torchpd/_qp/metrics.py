"""Primal metrics `M ⪰ P + AᵀSA`, in which PAPC with `τ = 1` converges for any dual steps `S`.

Each works in its own coordinates `ξ`, and applies `A`, `M⁻¹P` and `M⁻¹Aᵀ` there.
"""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._batch import choose
from torchpd._linalg import matvec
from torchpd._qp.matrices import Dense, entrywise_power
from torchpd._qp.program import Program
from torchpd._term import Term

PROXIMAL = 1e-6  # the multiple of the identity that makes a metric definite, in units of S


def cholesky(matrix: Tensor, shift: float) -> Tensor:
    """The factor of `matrix`, whose diagonal is raised in place by `shift` of itself, or more."""
    raised = matrix.diagonal(dim1=1, dim2=2)
    diagonal = raised.clone()
    shifts = torch.full_like(diagonal[:, :1], max(shift, torch.finfo(matrix.dtype).eps))
    for _ in range(12):
        raised.copy_(diagonal + shifts * diagonal)
        factor, failures = torch.linalg.cholesky_ex(matrix, upper=True)  # the faster half
        if not failures.any():
            break
        shifts = choose(failures > 0, shifts * 30, shifts)
    return factor.mT


def _dense(program: Program) -> tuple[Tensor | None, Tensor]:
    assert isinstance(program.A, Dense)
    return None if program.P is None else program.P.values, program.A.values


def _normal_matrix(program: Program, steps: Tensor, proximal: Tensor | float) -> Tensor:
    P, A = _dense(program)
    M = A.mT @ (steps[:, :, None] * A)
    M = M if P is None else M + P
    M.diagonal(dim1=1, dim2=2).add_(proximal)
    return M


class Metric(Term):
    def at(self, scale: Tensor, shape: Tensor) -> Self:
        """The metric for the dual steps `scale·shape`: `(B, 1)` times `(B, m)`."""
        raise NotImplementedError

    def image(self, xi: Tensor) -> Tensor:
        raise NotImplementedError

    def curvature(self, xi: Tensor) -> Tensor:
        raise NotImplementedError

    def pull(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def inverse(self, gradient: Tensor) -> Tensor:
        raise NotImplementedError

    def point(self, xi: Tensor) -> Tensor:
        return xi


class Diagonalised(Metric):
    """For shared matrices and one `shape` of steps. In a basis that makes both `P` and `AᵀSA`
    diagonal, each sample changes its `scale` for free."""

    _per_sample = ("weights", "damping")
    weights: Tensor
    damping: Tensor

    def __init__(self, program: Program, shape: Tensor) -> None:
        P, A = _dense(program)
        factor = cholesky(_normal_matrix(program, shape, PROXIMAL), 0)[0]
        if P is None:
            self.values, vectors = torch.zeros_like(factor[0]), torch.ones_like(factor[0]).diag()
        else:
            half = torch.linalg.solve_triangular(factor, P[0], upper=False)
            whitened = torch.linalg.solve_triangular(factor, half.T, upper=False)
            self.values, vectors = torch.linalg.eigh(whitened)
        self.basis = torch.linalg.solve_triangular(factor.T, vectors, upper=True)
        self.A = A[0] @ self.basis

    def at(self, scale: Tensor, shape: Tensor) -> Self:
        weights = 1 / (self.values.abs() + scale * (1 - self.values).clamp(min=1e-12))
        return self._replace(weights=weights, damping=weights * self.values)

    def image(self, xi: Tensor) -> Tensor:
        return xi @ self.A.T

    def curvature(self, xi: Tensor) -> Tensor:
        return self.damping * xi

    def pull(self, y: Tensor) -> Tensor:
        return self.weights * (y @ self.A)

    def inverse(self, gradient: Tensor) -> Tensor:
        return self.weights * (gradient @ self.basis)

    def point(self, xi: Tensor) -> Tensor:
        return xi @ self.basis.T


class _Unrotated(Metric):
    def __init__(self, program: Program) -> None:
        self.program = program

    def image(self, xi: Tensor) -> Tensor:
        return self.program.A(xi)

    def curvature(self, xi: Tensor) -> Tensor:
        return self.inverse(self.program.curvature(xi))

    def pull(self, y: Tensor) -> Tensor:
        return self.inverse(self.program.A.transposed(y))


class Factored(_Unrotated):
    """One inverse for each sample, so that each row of each may have its own step."""

    _per_sample = ("matrix",)
    matrix: Tensor

    def at(self, scale: Tensor, shape: Tensor) -> Self:
        proximal = PROXIMAL * scale * F.pad(shape, (0, 1), value=1.0).amin(1, keepdim=True)
        factor = cholesky(_normal_matrix(self.program, scale * shape, proximal), 1e-12)
        return self._replace(matrix=torch.cholesky_inverse(factor))

    def inverse(self, gradient: Tensor) -> Tensor:
        return matvec(self.matrix, gradient)


class Diagonal(_Unrotated):
    """Gershgorin's bound on `P + AᵀSA`: nothing is factored or stored."""

    _per_sample = ("weights",)
    weights: Tensor

    def at(self, scale: Tensor, shape: Tensor) -> Self:
        ones, A = torch.ones_like(self.program.q), entrywise_power(self.program.A, 1)
        bound = scale * (A.transposed(shape * A(ones)) + PROXIMAL)
        if self.program.P is not None:
            bound = bound + entrywise_power(self.program.P, 1)(ones)
        return self._replace(weights=1 / bound)

    def inverse(self, gradient: Tensor) -> Tensor:
        return self.weights * gradient
