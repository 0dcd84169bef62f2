"""What a backend may do faster in the plan for quadratic programs."""

from typing import NamedTuple

from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.linalg import LinearFunction
from torchpd._engine.programs.sparse_factors import Analysis, Factor, LibraryFactor
from torchpd.functions._cone_product import ProductCone


class Opening(NamedTuple):
    """Answers that are exact to rounding where the `residual` is finite. If all are,
    `solve_active` solves their `ActiveSystem`."""

    x: Tensor
    y: Tensor
    residual: Tensor
    iterations: Tensor
    scale: Tensor
    solve_active: LinearFunction


class ProgramBackend:
    """This one, of torch operations and QDLDL, defines the right result."""

    def factor(self, analysis: Analysis, values: Tensor) -> Factor:
        """Of the matrices with the `values` `(B, k)` in the analysed pattern."""
        return LibraryFactor(analysis, values)

    def opening(
        self, P: Tensor, K: Tensor, vectors: tuple[Tensor, ...], start: Pair, precision: float
    ) -> Opening | None:
        """The plain iterations and their polishing in one call, which ends most easy QPs.

        The matrices are dense, and the `vectors` are the costs and the bounds.
        """
        return None

    def cones(self, cones: ProductCone) -> ProductCone:
        """`cones`, or a faster function that gives the same."""
        return cones
