"""Proposes the solutions of QPs that share their matrices, from factors that serve many calls."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.arrays import Array, Arrays
from torchpd._backends.cpu.payback import PATIENCE, is_repaid
from torchpd._backends.programs.parts import in_parts
from torchpd._engine.programs.condensing import column_scales, eliminated
from torchpd._engine.programs.exactness import ExactResidual, on_host, product
from torchpd._engine.programs.polishing import EXACT

# All of these are tuned.
LARGEST = 4096  # variables and rows together: the factors are dense, and take seconds beyond this
# Equalities with a singular value below the first repeat each other. The second is safe.
REPEATED, DISTINCT = 1e-13, 1e-5
LEAST_PIVOT = 1e-9  # of the curvature that the equalities leave, in the variables' own units
FIXED = 1e-12  # a row that keeps less than this share of its length is fixed by the equalities
REFINEMENTS = 3  # the most steps of iterative refinement
STEPS_PER_ROW = 5  # a search that takes more is cycling


def is_worthwhile(size: int) -> bool:
    """A single call does not wait for the compiler. A second one shows that this is a loop."""
    return size <= LARGEST and is_repaid("programs.active_set_loops", PATIENCE / 2)


class CondensedQP:
    """For dense `P` `(n, n)` and `K` `(m, n)` in double precision, and the rows that are `equal`.

    In `x = Eb + Zu` the equalities hold and the curvature in `u` is the identity. So a call needs a
    few products, and a search for the active inequalities on their Gram matrix. That fails, and
    `is_usable` is false, unless the QP is strictly convex where the equalities hold.
    """

    def __init__(self, P: Tensor, K: Tensor, equal: Array) -> None:
        self.equalities, others = np.flatnonzero(equal), np.flatnonzero(~equal)
        self.matrices, columns = (P, K), column_scales(P, K)
        (E, Z), values = eliminated(K[self.equalities], columns, REPEATED)
        factor, failed = torch.linalg.cholesky_ex(Z.T @ P @ Z)
        is_unclear = ((values > REPEATED) & (values < DISTINCT)).any()
        self.is_usable = not (failed or is_unclear or (factor.diagonal() ** 2 < LEAST_PIVOT).any())
        if not self.is_usable:
            return
        kept = (K[others] @ Z).norm(dim=1) > FIXED * (K[others] * columns).norm(dim=1)
        Z, rows = torch.linalg.solve_triangular(factor, Z.T, upper=False).T, others[on_host(kept)]
        E, V = E - Z @ (Z.T @ (P @ E)), K[rows] @ Z
        lengths = V.norm(dim=1)
        V = V / lengths[:, None]
        self.gram, self.most_held = (on_host(V @ V.T), rows, on_host(lengths)), min(V.shape)
        self.E, self.E_adjoint, self.Z, self.Z_adjoint = (
            product(on_host(M[None])) for M in (E, E.T, Z, Z.T)
        )
        arrays = on_host(P[None]), on_host(K[None]), on_host(1 / columns[None])
        self.residual = ExactResidual(*arrays, is_kept=True)

    def solve(
        self, data: Arrays, y: Array, max_iter: int, precision: float
    ) -> tuple[Array, Array, Array, Array, int]:
        """`x`, `y`, their residual, the steps of the search, and the refinements that were needed.

        `data` are `q` `(B, n)` and the bounds `(1 or B, m)`. The start `y` is overwritten.
        """
        from torchpd._backends.programs import active_set_loops as loops

        (q, lower, upper), steps = data, np.empty(len(y), np.int64)
        force, most = -q, min(max_iter, STEPS_PER_ROW * (y.shape[1] + 1))
        free = self._free(force, lower)
        given = self.residual.K(free), lower, upper, y, steps
        self._in_parts(loops.search, given, most)
        x, y = self._completed(free, force, y)
        residual, refinements = self.residual(data, x, y, precision), 0
        while refinements < REFINEMENTS and (rough := residual > EXACT).any():
            active, bounds = (y != 0) | (lower == upper), np.where(y > 0, upper, lower)
            dx, dy = self._correction(active, force, bounds, x, y)
            x, y = np.where(rough[:, None], x + dx, x), np.where(rough[:, None], y + dy, y)
            residual, refinements = self.residual(data, x, y, precision), refinements + 1
        return x, y, residual, steps, refinements

    def solve_active(
        self, active: Array, first: Array, second: Array, refinements: int = 0
    ) -> tuple[Array, Array]:
        """`x` and `y` with `Px + Kᵀy = first`, and `Kx = second` on the `active` rows."""
        from torchpd._backends.programs import active_set_loops as loops

        free, y = self._free(first, second), np.zeros(active.shape)
        given = active, self.residual.K(free) - second, y
        self._in_parts(loops.hold, given)
        x, y = self._completed(free, first, y)
        for _ in range(refinements):
            dx, dy = self._correction(active, first, second, x, y)
            x, y = x + dx, y + dy
        return x, y

    def _correction(
        self, active: Array, first: Array, second: Array, x: Array, y: Array
    ) -> tuple[Array, Array]:
        at = self.residual
        return self.solve_active(active, first - at.P(x) - at.adjoint(y), second - at.K(x))

    def _free(self, force: Array, bounds: Array) -> Array:
        """The solution without the inequalities."""
        x = self.Z(self.Z_adjoint(force))
        return x + self.E(bounds.take(self.equalities, 1)) if len(self.equalities) else x

    def _completed(self, free: Array, force: Array, y: Array) -> tuple[Array, Array]:
        """The solution, from the multipliers `y` of the inequalities."""
        pull = self.residual.adjoint(y)
        x = free - self.Z(self.Z_adjoint(pull))
        if len(self.equalities):
            y[:, self.equalities] = self.E_adjoint(force - pull - self.residual.P(x))
        return x, y

    def _in_parts(self, kernel: Callable[..., None], given: Arrays, *limits: int) -> None:
        size, rows = self.most_held + 1, len(self.gram[0])

        def task(part: Arrays) -> None:
            scratch = np.empty((size, size)), np.empty(size, np.int64), np.empty((6, rows))
            kernel(self.gram, part, *limits, scratch)

        in_parts(task, given, work=len(given[0]) * rows * rows)
