"""`LDLᵀ` factors of sparse quasi-definite matrices, from QDLDL (Stellato et al., 2020).

Such a matrix has factors in any order of its rows, so one analysis of a pattern serves all values.
"""

import functools
import weakref
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.tree import Node
from torchpd._engine.programs.fill import is_affordable

if TYPE_CHECKING:
    from qdldl import Solver

# Both are tuned, and bound the memory that is kept between calls.
MOST_REMEMBERED = 1 << 18  # entries of a pattern whose analysis is cached
MOST_IDLE = 4  # QDLDL solvers that an analysis keeps for reuse


class Analysis:
    """A pattern's order of elimination, and the pattern of `L` in it.

    The pattern is an upper triangle with all of its diagonal: the `rows` of each column, from its
    entry in `starts`. The arrays for `L` are alike, without the diagonal.
    """

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        self.starts, self.rows, self.size = starts, rows, len(starts) - 1
        self.idle: list[Solver] = []  # each holds the analysis, and room for factors
        dominant = np.full(len(rows), -1.0)
        dominant[starts[1:] - 1] = 2.0 * self.size
        self.idle.append(self.solver(dominant))
        L, _, self.order = self.idle[0].factors()
        self.factor_starts, self.factor_rows = L.indptr, L.indices
        self.work = float(np.square(np.diff(L.indptr), dtype=float).sum()) / 2  # multiplications

    @property
    def fill(self) -> int:
        """The entries of `L` and `D`."""
        return len(self.factor_rows) + self.size

    def solver(self, values: np.ndarray) -> "Solver":
        """QDLDL's factors for these `values`, or None if a pivot is zero."""
        import qdldl
        import scipy.sparse

        matrix = scipy.sparse.csc_matrix((values, self.rows, self.starts), (self.size,) * 2)
        try:
            solver = self.idle.pop()  # another thread may take the last one
        except IndexError:
            solver = None
        try:
            if solver is None:
                return qdldl.Solver(matrix, upper=True)
            solver.update(matrix, upper=True)
        except (RuntimeError, ValueError):
            return None
        # Unlike the constructor, `update` stops silently at a zero pivot. The later pivots are then
        # those of the matrix before.
        return solver if solver.factors()[1].all() else None

    def release(self, solvers: "list[Solver]") -> None:
        self.idle.extend(solver for solver in solvers if solver is not None)
        del self.idle[MOST_IDLE:]


def analysis_of(places: Tensor, size: int) -> Analysis | None:
    """For the sorted `places`, `column·size + row`; None if the factors would cost too much."""
    analyse = _analysed if len(places) <= MOST_REMEMBERED else _analysed.__wrapped__
    return analyse(places.numpy().tobytes(), size)


@functools.lru_cache(maxsize=8)
def _analysed(places: bytes, size: int) -> Analysis | None:
    columns, rows = np.divmod(np.frombuffer(places, np.int64), size)
    starts = np.searchsorted(columns, np.arange(size + 1))
    return Analysis(starts, rows) if is_affordable(starts, rows) else None


class Factor(Node, ABC):
    """The factors of a batch of matrices. `samples` says which of them are still in use."""

    batch_fields = ("samples",)

    def __init__(self, analysis: Analysis, values: Tensor) -> None:
        self.size, self.samples = analysis.size, torch.arange(len(values), device="cpu")

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """For `rhs` `(B, size)`. A sample whose matrix has no factors gets NaN."""

    def solve_blocks(self, first: Tensor, second: Tensor) -> Pair:
        """The same in two blocks. Any further rows have a right-hand side of zero."""
        n, m = first.shape[1], second.shape[1]
        zeros = first.new_zeros(len(first), self.size - n - m)
        found = self.solve(torch.cat([first, second, zeros], 1))
        return found[:, :n], found[:, n : n + m]


class LibraryFactor(Factor):
    def __init__(self, analysis: Analysis, values: Tensor) -> None:
        super().__init__(analysis, values)
        solvers = [analysis.solver(row) for row in values.contiguous().numpy()]
        # The copies of a factor share this array. When the last has gone, the solvers are reused.
        self.solvers = np.array(solvers, object)
        weakref.finalize(self.solvers, analysis.release, solvers)

    def solve(self, rhs: Tensor) -> Tensor:
        solvers, solution = self.solvers[self.samples.numpy()], np.empty(rhs.shape)
        for solver, given, found in zip(solvers, rhs.contiguous().numpy(), solution, strict=True):
            found[:] = np.nan if solver is None else solver.solve(given)
        return torch.from_numpy(solution)
