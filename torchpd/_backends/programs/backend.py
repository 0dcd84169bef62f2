"""Hands the parts of a quadratic or cone program's plan to the kernels."""

import weakref

import numpy as np
from torch import Tensor

from torchpd._backends.cpu.arrays import Arrays, arrays
from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.programs import small_qp
from torchpd._backends.programs.cones import FusedCones
from torchpd._backends.programs.interior_point import by_clarabel
from torchpd._backends.programs.parts import in_parts
from torchpd._core.batch import Pair
from torchpd._engine.programs.backend import ProgramBackend, Proposal
from torchpd._engine.programs.program import Program
from torchpd._engine.programs.sparse_factors import Analysis, Factor
from torchpd.functions._cone_product import ProductCone

WORTH_LANES = 4  # tuned: QDLDL is faster for fewer matrices than this
# Tuned: QDLDL's seconds for a matrix with its solves, and for each multiplication of a factoring.
SPARSE_MATRIX, SPARSE_PRODUCT = 1e-3, 5e-9
_PATTERNS: weakref.WeakKeyDictionary[Analysis, Arrays] = weakref.WeakKeyDictionary()


class ProgramKernels(ProgramBackend):
    interior_point = staticmethod(by_clarabel)

    def factor(self, analysis: Analysis, values: Tensor) -> Factor:
        seconds = len(values) * (SPARSE_MATRIX + SPARSE_PRODUCT * analysis.work)
        if len(values) < WORTH_LANES or not is_repaid("programs.ldl_loops", seconds):
            return super().factor(analysis, values)
        return _LaneFactor(analysis, values)

    def propose(self, program: Program, start: Pair) -> Proposal | None:
        return small_qp.propose(program, start)

    def cones(self, cones: ProductCone) -> ProductCone:
        return FusedCones.of(cones) if type(cones) is ProductCone else cones


class _LaneFactor(Factor):
    """In the library's order and pattern, with a sample in each lane of a vector."""

    def __init__(self, analysis: Analysis, values: Tensor) -> None:
        from torchpd._backends.cpu.simd import LANES
        from torchpd._backends.programs import ldl_loops

        super().__init__(analysis, values)
        self.pattern = _PATTERNS.get(analysis) or _PATTERNS.setdefault(analysis, _pattern(analysis))
        self.factors = np.empty((-(-len(values) // LANES), analysis.fill, LANES))
        (given,) = arrays(values)

        def task(part: Arrays) -> None:
            places = np.empty(self.size, np.int64)
            for samples, result in zip(*part, strict=True):
                ldl_loops.factor(self.pattern, given, samples, result, places)

        in_parts(task, (self._lanes(), self.factors), work=int(len(values) * analysis.work / 4))

    def solve(self, rhs: Tensor) -> Tensor:
        from torchpd._backends.programs import ldl_loops

        solution, lanes = rhs.new_empty(rhs.shape), self._lanes()
        given, found = arrays(rhs, solution)
        used = np.flatnonzero(lanes.max(1) >= 0)

        def task(part: Arrays) -> None:
            work = np.empty((self.size, lanes.shape[1]))
            for i in part[0]:
                ldl_loops.solve(self.pattern, self.factors[i], lanes[i], given, found, work)

        in_parts(task, (used,), work=len(used) * self.factors[0].size // 4)
        return solution

    def _lanes(self) -> np.ndarray:
        """For each lane its sample's place in the batch, or −1."""
        lanes = np.full(self.factors.shape[::2], -1)
        lanes.ravel()[self.samples.numpy()] = np.arange(len(self.samples))
        return lanes


def _pattern(analysis: Analysis) -> Arrays:
    """`L` by columns, the order, each given entry's slot in a factor, and `L` by rows."""
    size, index = analysis.size, np.arange(analysis.size)
    rows, columns = analysis.factor_rows, index.repeat(np.diff(analysis.factor_starts))
    places = np.argsort(analysis.order)
    ends = places[analysis.rows], places[index.repeat(np.diff(analysis.starts))]
    first, last = np.minimum(*ends), np.maximum(*ends)
    slots = size + np.searchsorted(columns * size + rows, first * size + last)
    by_row = np.argsort(rows, kind="stable")
    parts = (
        size + analysis.factor_starts,
        np.concatenate([index, rows]),
        analysis.order,
        np.where(first == last, first, slots),
        np.searchsorted(rows[by_row], np.arange(size + 1)),
        columns[by_row],
        size + by_row,
    )
    return tuple(part.astype(np.int64) for part in parts)
