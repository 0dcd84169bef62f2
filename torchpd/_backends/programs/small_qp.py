"""Proposes the solutions of small, strictly convex QPs, by one kernel call for each sample."""

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.arrays import Arrays, arrays
from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.programs.parts import in_parts
from torchpd._core.batch import Pair
from torchpd._engine.programs import tuning
from torchpd._engine.programs.backend import Proposal
from torchpd._engine.programs.program import Program

# Tuned: BLAS is faster once `P` and `K` have more entries than `LARGEST`, or than `LARGEST_SHARED`
# where more than a `FEW` samples share them.
LARGEST, LARGEST_SHARED, FEW = 1 << 18, 1 << 16, 4
SOLVE, ENTRY = 1e-2, 5e-8  # tuned: torch's seconds for a solve, and for each sample's matrix entry
# These are arguments, since a kernel that is cached on disk would keep a global's old value.
SHARED = tuning.KERNEL_REVIEWS, tuning.RELAXATION, tuning.EQUALITY_BOOST, tuning.WORTH_CHANGING


def propose(program: Program, start: Pair) -> Proposal | None:
    """See `ProgramBackend.propose`."""
    assert program.objective and program.P and program.box
    P, K = program.P.dense(), program.K.dense()
    (batch, n), m, blocks = start[0].shape, K.shape[1], max(len(P), len(K))
    entries = n * (n + m)
    if entries > (LARGEST_SHARED if blocks == 1 and batch > FEW else LARGEST):
        return None
    if not is_repaid("programs.small_qp_loops", SOLVE + ENTRY * batch * entries):
        return None
    from torchpd._backends.programs import small_qp_loops as loops

    whitened = _padded(blocks, n, n + m), _padded(blocks, m, n), np.empty((blocks, m + 1))
    matrices = *arrays(P, K), *whitened
    in_parts(lambda part: loops.whiten(part, np.empty(n)), matrices, work=blocks * entries)

    most = min(m, 2 * n)  # active rows, some of which may repeat others
    data = arrays(program.objective.q, *(bound.double().expand(-1, m) for bound in program.box))
    point = (np.array(part.numpy(), order="C") for part in start)
    results = *point, np.zeros(batch, np.int64), np.zeros(batch)
    factors = np.zeros((batch, most + 1), np.int64), _padded(batch, most, most)

    def solve(*groups: Arrays) -> None:
        vectors = np.empty((5, n)), np.empty((9, m)), np.empty((4, n + m))
        loops.solve(*groups, SHARED, (_padded(n, n), _padded(n, most), *vectors))

    in_parts(solve, matrices, data, results, factors, work=10 * batch * entries)

    def solve_active(rhs: Tensor) -> Tensor:
        sides = *arrays(rhs), np.empty(rhs.shape)

        def task(*groups: Arrays) -> None:
            loops.solve_active(*groups, np.empty((4, n + m)))

        in_parts(task, matrices, factors, sides, work=batch * entries)
        return torch.from_numpy(sides[1])

    x, y, iterations, scale = map(torch.from_numpy, results)
    return Proposal(x, y, iterations, scale, solve_active)


def _padded(*shape: int) -> np.ndarray:
    from torchpd._backends.cpu.simd import LANES

    return np.empty((*shape[:-1], -(-shape[-1] // LANES) * LANES))
