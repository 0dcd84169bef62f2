"""Primal metrics `M ⪰ P + KᵀSK`, in which PAPC with `τ = 1` converges for any dual steps `S`.

Each works in its own coordinates `ξ`, and applies `K`, `M⁻¹P` and `M⁻¹Kᵀ` there.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.linalg import cholesky, inverse_from, matvec
from torchpd._core.tree import Node
from torchpd._engine.programs.program import Program
from torchpd._engine.programs.sparse_factors import Factor

# Tuned: a metric is made definite by adding this multiple of the dual step to its diagonal.
PROXIMAL = 1e-6
# Tuned: sparse factors do not pivot, so their diagonal is also raised by this share of itself.
LEAST_PIVOT = 1e-13


class DualSteps(NamedTuple):
    """The dual stepsizes `S = scale·shape·rows`."""

    scale: Tensor  # `(B, 1)`: one for each sample
    shape: Tensor  # `(B, m)`: one for each row
    rows: Tensor  # a factor for the units of each row's component
    columns: Tensor  # the same factor for each variable

    @property
    def by_row(self) -> Tensor:
        return self.scale * self.shape * self.rows

    @property
    def proximal(self) -> Tensor:
        """The diagonal that makes a metric definite, and is small beside every row's step."""
        least = F.pad(self.shape, (0, 1), value=1.0).amin(1, keepdim=True)
        return PROXIMAL * self.scale * least * self.columns

    @property
    def stiffness(self) -> tuple[Tensor, Tensor]:
        """Force over size, for each row and each column."""
        return self.scale * self.rows, self.scale * self.columns


def _normal_matrix(program: Program, steps: Tensor, proximal: Tensor | float) -> Tensor:
    K = program.K.dense()
    M = K.mT @ (steps[:, :, None] * K)
    M = M if program.P is None else M + program.P.dense()
    M.diagonal(dim1=1, dim2=2).add_(proximal)
    return M


class PrimalMetric(Node, ABC):
    batch_fields: tuple[str, ...] = ()

    def __init__(self, program: Program) -> None:
        self.program = program

    @abstractmethod
    def at(self, steps: DualSteps) -> Self:
        """This metric for the dual `steps`."""

    @abstractmethod
    def inverse(self, gradient: Tensor) -> Tensor:
        """`M⁻¹·gradient`, in the coordinates `ξ`."""

    def image(self, xi: Tensor) -> Tensor:
        return self.program.K(xi)

    def gradient(self, xi: Tensor, slope: Tensor) -> Tensor:
        """`slope + M⁻¹Pξ`."""
        return slope if self.program.P is None else slope + self.inverse(self.program.P(xi))

    def pull(self, y: Tensor) -> Tensor:
        return self.inverse(self.program.K.adjoint(y))

    def point(self, xi: Tensor) -> Tensor:
        return xi


class Diagonalised(PrimalMetric):
    """For shared matrices and one `shape` of steps. In a basis that makes both `P` and `KᵀSK`
    diagonal, each sample changes its `scale` for free."""

    batch_fields = ("weights", "damping")
    weights: Tensor
    damping: Tensor

    def __init__(self, program: Program, shape: Tensor) -> None:
        factor = cholesky(_normal_matrix(program, shape, PROXIMAL), 0)[0]
        if program.P is None:
            self.values, vectors = torch.zeros_like(factor[0]), torch.ones_like(factor[0]).diag()
        else:
            half = torch.linalg.solve_triangular(factor, program.P.dense()[0], upper=False)
            whitened = torch.linalg.solve_triangular(factor, half.T, upper=False)
            self.values, vectors = torch.linalg.eigh(whitened)
        self.basis = torch.linalg.solve_triangular(factor.T, vectors, upper=True)
        self.K = program.K.dense()[0] @ self.basis

    def at(self, steps: DualSteps) -> Self:
        weights = 1 / (self.values.abs() + steps.scale * (1 - self.values).clamp(min=1e-12))
        return self._replace(weights=weights, damping=weights * self.values)

    def inverse(self, gradient: Tensor) -> Tensor:
        return self.weights * (gradient @ self.basis)

    def image(self, xi: Tensor) -> Tensor:
        return F.linear(xi, self.K)

    def gradient(self, xi: Tensor, slope: Tensor) -> Tensor:
        return torch.addcmul(slope, self.damping, xi)

    def pull(self, y: Tensor) -> Tensor:
        return self.weights * (y @ self.K)

    def point(self, xi: Tensor) -> Tensor:
        return F.linear(xi, self.basis)


class Factored(PrimalMetric):
    """One inverse for each sample, so that each row of each may have its own step."""

    batch_fields = ("matrix",)
    matrix: Tensor

    def at(self, steps: DualSteps) -> Self:
        factor = cholesky(_normal_matrix(self.program, steps.by_row, steps.proximal), 1e-12)
        return self._replace(matrix=inverse_from(factor))

    def inverse(self, gradient: Tensor) -> Tensor:
        return matvec(self.matrix, gradient)


class SparseFactored(PrimalMetric):
    """The same from the factors of `[[P + εI, Kᵀ], [K, −S⁻¹]]`, which a dense row leaves sparse."""

    factor: Factor

    def at(self, steps: DualSteps) -> Self:
        program, S = self.program, steps.by_row
        assert program.saddle is not None
        diagonal = program.K.absolute(2).adjoint(S)
        diagonal = diagonal if program.P is None else diagonal + program.P.diagonal()
        proximal = steps.proximal + LEAST_PIVOT * diagonal
        return self._replace(factor=program.saddle.factored(program.P, program.K, proximal, 1 / S))

    def inverse(self, gradient: Tensor) -> Tensor:
        m, n = self.program.K.shape
        return self.factor.solve(F.pad(gradient, (0, m)))[:, :n]


class Gershgorin(PrimalMetric):
    """A diagonal bound on `P + KᵀSK`: nothing is factored or stored."""

    batch_fields = ("weights",)
    weights: Tensor

    def at(self, steps: DualSteps) -> Self:
        K, P = self.program.K.absolute(), self.program.P
        ones = torch.ones_like(steps.scale * steps.columns)
        bound = K.adjoint(steps.by_row * K(ones)) + PROXIMAL * steps.scale * steps.columns
        return self._replace(weights=1 / (bound if P is None else bound + P.absolute()(ones)))

    def inverse(self, gradient: Tensor) -> Tensor:
        return self.weights * gradient
