"""The optimality conditions of a cone program, linearised, and their factors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.linalg import LinearFunction, cholesky, cholesky_solve
from torchpd._engine.programs.program import Program
from torchpd.functions._cone_product import ProductCone, Spectrum
from torchpd.functions._sets import SecondOrderCone

OfEigenvalues = Callable[[Tensor, Tensor], Tensor]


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
        self.spectra, self.order = cones._spectra(w - apex), cones._layout_for(w).order

    def of_jacobian(self, function: OfEigenvalues, mu: Tensor) -> LinearFunction:
        """The product of the block-diagonal `function(D + μ, G + μ)` with vectors."""
        spectra = self._mapped(function, mu)
        return lambda v: _times(spectra, v[:, :, None])[:, self.order, 0]

    def solver(self, mu: Tensor) -> Callable[[Tensor, Tensor], Pair]:
        """For `[[P + σμ, Kᵀ], [K, −(D + μ)/σ(G + μ)]]`, in the moves of `x` and `y`."""
        program, sigma = self.program, self.sigma[:, :, None]
        K, P = program.K, program.P
        shift = (self.sigma * mu).expand(-1, K.shape[1])
        if (saddle := program.cone_saddle) is not None:
            E = torch.cat([_entries(s) for s in self._mapped(lambda D, G: D / (sigma * G), mu)], 1)
            return saddle.factored(P, K, shift, E).solve_blocks

        def weights(D: Tensor, G: Tensor) -> Tensor:
            return sigma * G / D

        grouped = K.dense()[:, torch.cat([s.entries.flatten() for s in self.spectra])]
        normal = grouped.mT @ _times(self._mapped(weights, mu), K.dense())
        normal = normal if P is None else normal.add_(P.dense())
        normal.diagonal(dim1=1, dim2=2).add_(shift)
        lower, W = cholesky(normal.nan_to_num_(), 0), self.of_jacobian(weights, mu)

        def solve(first: Tensor, second: Tensor) -> Pair:
            x = cholesky_solve(lower, first + K.adjoint(W(second)))
            return x, W(K(x) - second)

        return solve

    def _mapped(self, function: OfEigenvalues, mu: Tensor) -> list[Spectrum]:
        mu = mu[:, :, None]
        return [s._replace(values=function(s.values + mu, 1 - s.values + mu)) for s in self.spectra]


def _times(spectra: list[Spectrum], matrix: Tensor) -> Tensor:
    """The product with `matrix` `(1 or B, m, ·)`. Its rows come in the order of the `spectra`."""
    return torch.cat([s.times(matrix[:, s.entries]).flatten(1, 2) for s in spectra], 1)


def cone_pattern(cones: ProductCone) -> Pair:
    """The rows and columns `(1, ·)` at which sparse factors hold a function of the Jacobian.

    On a second-order cone that is a multiple of the identity plus a matrix of rank two. Two added
    rows keep it sparse, as in ECOS (Domahidi et al., 2013): eliminating them gives the full block.
    """
    layout = cones._layout_on(torch.device("cpu"))
    single, size = layout.order[: cones.zero + cones.nonnegative], len(layout.order)
    places = [(single, single)]
    for cone, entries in layout.groups:
        if isinstance(cone, SecondOrderCone):
            added = torch.arange(size, size := size + 2 * len(entries), device="cpu").view(-1, 2)
            sides = entries[:, :, None], added[:, None]
            places += [(entries, entries), (added, added), sides, sides[::-1]]
        else:
            places += [(entries[:, :, None], entries[:, None])]
    pairs = [torch.stack(torch.broadcast_tensors(*pair)).flatten(1) for pair in places]
    rows, columns = torch.cat(pairs, 1)
    return rows[None], columns[None]


def _entries(spectrum: Spectrum) -> Tensor:
    """Those at the places of `cone_pattern`. The ray has the largest value, and the normal the
    least, so the signs of the added rows are fixed and the whole stays quasi-definite."""
    _, values, vectors = spectrum
    if vectors is None:
        return values.flatten(1)
    if not spectrum.is_low_rank:
        return ((vectors * values[:, :, None]) @ vectors.mT).flatten(1)
    rest, signs = values[..., 2:], values.new_tensor([-1, 1]).expand_as(values[..., :2])
    sides = vectors * (values[..., :2] - rest).abs().sqrt()[:, :, None]
    parts = rest.expand_as(vectors[..., 0]), signs, sides, sides
    return torch.cat([part.flatten(1) for part in parts], 1)
