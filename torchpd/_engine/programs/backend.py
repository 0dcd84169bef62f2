"""What a backend may do faster in the plan for quadratic programs."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.linalg import LinearFunction
from torchpd._engine.programs.program import Program
from torchpd._engine.programs.sparse_factors import Analysis, Factor, LibraryFactor
from torchpd.functions._cone_product import ProductCone

# Takes a program of one sample, a tolerance and the seconds that it may use. Gives `x` and `y`.
InteriorPoint = Callable[[Program, float, float], Pair | None]


class Proposal(NamedTuple):
    """Points that may solve a QP. The plan checks them, and solves the samples that fail itself."""

    x: Tensor
    y: Tensor
    iterations: Tensor  # zero for a sample that has no point
    scale: Tensor  # of the dual steps
    solve_active: LinearFunction  # solves the `ActiveSystem` of the points


class ProgramBackend:
    """The reference: torch operations and QDLDL, which define the right result."""

    interior_point: InteriorPoint | None = None  # proposes a point for a cone program that stalls

    def factor(self, analysis: Analysis, values: Tensor) -> Factor:
        """Factor the matrices that have the `values` `(B, k)` in the analysed pattern."""
        return LibraryFactor(analysis, values)

    def propose(self, program: Program, start: Pair) -> Proposal | None:
        """The plain iterations and their polishing in one call, for a QP with dense `P` and `K`."""
        return None

    def cones(self, cones: ProductCone) -> ProductCone:
        """`cones`, or a faster function that gives the same."""
        return cones
