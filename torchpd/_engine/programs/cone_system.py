"""The optimality conditions of a cone program, linearised, and their factors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.linalg import cholesky, cholesky_solve, matvec
from torchpd._engine.programs.program import Program
from torchpd.operators._entries import Sparse


class ConeSystem:
    """The matrix `[[P, σKᵀG], [K, −D]]`, where `D = I − G` is the Jacobian of the projection onto
    the cones at `w`. It is that of the conditions in `x` and `w`, with `y = σ(w − Πw)`.

    Adding `μ` to `D` and `G`, and `σμ` to `P`, makes it similar to a quasi-definite matrix. `sigma`
    and `mu` are `(B, 1)`.
    """

    def __init__(self, program: Program, w: Tensor, sigma: Tensor) -> None:
        assert program.cones is not None
        cones, apex = program.cones
        self.program, self.sigma = program, sigma
        self.spectra, self.places = cones._spectra(w - apex), cones._blocks(w)

    def of_jacobian(self, function: Callable[[Tensor, Tensor], Tensor], mu: Tensor) -> Sparse:
        """The block-diagonal matrix `function(D + μ, G + μ)`."""
        blocks, mu = [], mu[:, :, None]
        for _, values, vectors in self.spectra:
            block = function(values + mu, 1 - values + mu)
            block = block if vectors is None else (vectors * block[:, :, None]) @ vectors.mT
            blocks.append(block.flatten(1))
        m = self.program.K.shape[0]
        return Sparse(*self.places, torch.cat(blocks, 1), (m, m))

    def solver(self, mu: Tensor) -> Callable[[Tensor, Tensor], Pair]:
        """For `[[P + σμ, Kᵀ], [K, −(D + μ)/σ(G + μ)]]`, in the moves of `x` and `y`."""
        program, sigma = self.program, self.sigma[:, :, None]
        K, P, n = program.K, program.P, program.K.shape[1]
        shift = (self.sigma * mu).expand(-1, n)
        if program.cone_saddle is not None:
            E = self.of_jacobian(lambda D, G: D / (sigma * G), mu)
            factor = program.cone_saddle.factored(P, K, shift, E.values)

            def sparse(first: Tensor, second: Tensor) -> Pair:
                x, y = factor.solve(torch.cat([first, second], 1)).tensor_split([n], 1)
                return x, y

            return sparse
        W = self.of_jacobian(lambda D, G: sigma * G / D, mu).dense()
        normal = K.dense().mT @ (W @ K.dense())
        normal = normal if P is None else normal + P.dense()
        normal.diagonal(dim1=1, dim2=2).add_(shift)
        lower = cholesky(normal.nan_to_num(), 0)

        def dense(first: Tensor, second: Tensor) -> Pair:
            x = cholesky_solve(lower, first + K.adjoint(matvec(W, second)))
            return x, matvec(W, K(x) - second)

        return dense
