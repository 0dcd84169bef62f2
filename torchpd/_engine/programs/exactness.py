"""Judges a point that a CPU kernel proposes for a QP. NumPy's calls cost a small QP the least."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpd._engine.programs.program import Program

Product = Callable[[np.ndarray], np.ndarray]
# All of these are tuned.
# A proposed point is exact if its residual is at most `ROUNDING`, and if rounding the data could
# move its objective by no more than the share `MOST_DOUBT`.
ROUNDING, MOST_DOUBT = 1e-13, 1e-3
TINY = 1 << 15  # a product of more multiplications goes to PyTorch, whose threads the user controls
SPARSE = 0.05  # a matrix with a smaller share of nonzero entries is faster as a sparse one


def product(matrix: np.ndarray, is_kept: bool = False) -> Product:
    """`x ↦ Mx` on `(B, n)`, for `M` `(1 or B, m, n)`. One that `is_kept` is searched for zeros."""
    if len(matrix) > 1:
        blocks = torch.from_numpy(matrix).mT
        return lambda x: (torch.from_numpy(x)[:, None] @ blocks)[:, 0].numpy()
    right = matrix[0].T
    if is_kept and right.size > TINY / 8 and np.count_nonzero(right) < SPARSE * right.size:
        import scipy.sparse

        sparse = scipy.sparse.csr_array(matrix[0])
        return lambda x: np.ascontiguousarray((sparse @ x.T).T)

    def dense(x: np.ndarray) -> np.ndarray:
        if len(x) * right.size <= TINY:
            return x.dot(right)
        return (torch.from_numpy(x) @ torch.from_numpy(right)).numpy()

    return dense


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


class ExactResidual:
    """The worst error `(B,)` of a row or a variable of a QP, over its own terms.

    It is for a point that should be exact to rounding, and needs no typical sizes: the smallest
    datum is the unit. It is infinite if rounding may be what holds the point. `P` and `K` have
    three axes, and the variables `roots·x` have a curvature of about 1.
    """

    def __init__(self, P: np.ndarray, K: np.ndarray, roots: np.ndarray, is_kept: bool = False):
        abs_P, abs_K = np.abs(P), np.abs(K)
        self.P, self.K, self.adjoint, self.abs_P, self.abs_K, self.abs_adjoint = (
            product(M, is_kept)
            for M in (P, K, K.swapaxes(1, 2), abs_P, abs_K, abs_K.swapaxes(1, 2))
        )
        roots = np.repeat(roots, len(K), 0) if len(roots) < len(K) else roots
        lengths = self.abs_K(1 / roots)
        self.roots, self.lengths = roots, np.where(lengths > 0, lengths, 1.0)

    def __call__(
        self, data: tuple[np.ndarray, ...], x: np.ndarray, y: np.ndarray, precision: float
    ) -> np.ndarray:
        """`data` are `q` and the two bounds. Call it with NumPy's warnings turned off."""
        (q, lower, upper), roots, lengths = data, self.roots, self.lengths
        sizes, image, curvature = np.abs(x), self.K(x), self.P(x)
        unit = np.minimum(_least(q / roots), _least(lower / lengths))
        unit = np.minimum(unit, _least(upper / lengths))
        unit[unit == np.inf] = 1.0
        terms = self.abs_adjoint(np.abs(y)) + self.abs_P(sizes)
        nearest = np.minimum(np.maximum(image, lower), upper)
        slack = np.where(y > 0, upper, np.where(y < 0, lower, nearest))
        primal = np.abs(image - slack) / (self.abs_K(sizes) + unit * lengths)
        dual = np.abs(curvature + q + self.adjoint(y)) / (terms + unit * roots)
        energy = (x * curvature + np.abs(x * q)).sum(1) + unit[:, 0] ** 2
        is_sure = precision * (sizes * terms).sum(1) <= MOST_DOUBT * energy
        return np.where(is_sure, np.maximum(primal.max(1, initial=0.0), dual.max(1)), np.inf)


def rounding_residual(program: Program, x: Tensor, y: Tensor) -> Tensor:
    """`ExactResidual` for one use, on a dense and strictly convex `program`."""
    assert program.objective and program.P and program.box
    P, K = on_host(program.P.dense()), on_host(program.K.dense())
    data = tuple(map(on_host, (program.objective.q, *program.box)))
    with np.errstate(all="ignore"):
        residual = ExactResidual(P, K, np.sqrt(P.diagonal(0, 1, 2)))
        return torch.from_numpy(residual(data, on_host(x), on_host(y), program.precision))


def _least(values: np.ndarray) -> np.ndarray:
    """The smallest size `(B, 1)` that is not zero."""
    return np.where(values != 0, np.abs(values), np.inf).min(1, initial=np.inf, keepdims=True)
