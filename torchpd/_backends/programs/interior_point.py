"""States a cone program for Clarabel (Goulart and Chen, 2024), an interior-point solver."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchpd._core.batch import Pair
from torchpd._engine.programs.program import Program
from torchpd.functions._cone_product import ProductCone, Triangles
from torchpd.operators._entries import Entries

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

# Tuned: Clarabel's tolerances are on norms, and ours on each row, so it gets this share of ours.
STRICTER = 1e-6


def by_clarabel(program: Program, tol: float, seconds: float) -> Pair | None:
    """See `InteriorPoint`. Clarabel's verdicts are not passed on, since the engine has its own."""
    import clarabel
    import scipy.sparse

    assert program.objective is not None and program.cones is not None
    (cones, apex), (m, n), q = program.cones, program.K.shape, program.objective.q[0]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = STRICTER * tol
    settings.max_threads = torch.get_num_threads()
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += map(clarabel.SecondOrderConeT, cones.second_order)
    kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    kinds += [clarabel.ExponentialConeT()] * cones.exponential
    kinds += map(clarabel.PowerConeT, cones.power)
    P = scipy.sparse.csc_matrix((n, n)) if program.P is None else _compressed(program.P)
    P, order = scipy.sparse.triu(P, format="csc"), _row_order(cones, m)
    A, b = -_compressed(program.K)[order], -(q.new_zeros(1, m) + apex)[0].numpy()[order]
    try:
        found = clarabel.DefaultSolver(P, q.numpy(), A, b, kinds, settings).solve()
    except BaseException as error:
        # Where a decomposition fails, Rust panics. Its class is private, and no Exception.
        if type(error).__name__ != "PanicException":
            raise
        return None
    if "Infeasible" in str(found.status):
        return None
    return q.new_tensor([found.x]), -q.new_tensor([found.z])[:, order.argsort()]


def _compressed(matrix: Entries) -> "csc_matrix":
    import scipy.sparse

    entries = matrix.sparse()
    values, *places = (part[0].numpy() for part in (entries.values, entries.rows, entries.columns))
    compressed = scipy.sparse.csc_matrix((values, tuple(places)), matrix.shape)
    compressed.eliminate_zeros()
    return compressed


def _row_order(cones: ProductCone, rows: int) -> np.ndarray:
    """Clarabel stores the lower triangle of a matrix by rows, and we by columns."""
    order, start = np.arange(rows), cones.zero + cones.nonnegative + sum(cones.second_order)
    for side in cones.semidefinite:
        places = Triangles(side, torch.device("cpu")).places.numpy()[np.tril_indices(side)]
        order[start : start + len(places)] = start + places
        start += len(places)
    return order
