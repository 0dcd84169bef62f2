"""Proposes the solutions of small, strictly convex QPs, by one kernel call for each sample."""

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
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
    if n * (n + m) > (LARGEST_SHARED if blocks == 1 and batch > FEW else LARGEST):
        return None
    if not is_repaid("programs.small_qp_loops", SOLVE + ENTRY * batch * n * (n + m)):
        return None
    from torchpd._backends.programs import small_qp_loops as loops

    most = min(m, 2 * n)  # active rows, some of which may repeat others
    given = _arrays(P, K)
    matrices = *given, _padded(blocks, n, n + m), _padded(blocks, m, n), np.empty((blocks, m + 1))

    def whiten(_: int, part: slice) -> None:
        loops.whiten(*(a if len(a) < blocks else a[part] for a in matrices), np.empty(n))

    in_parallel(whiten, blocks, min(blocks, worthwhile_threads(blocks * n * (n + m))))
    data = _arrays(program.objective.q, *(bound.expand(-1, m) for bound in program.box))
    x, y = (np.array(part.numpy(), order="C") for part in start)
    active, R = np.zeros((batch, most + 1), np.int64), _padded(batch, most, most)
    report = np.zeros((2, batch))

    def solve(_: int, part: slice) -> None:
        squares = _padded(n, n), _padded(n, most)
        scratch = *squares, np.empty((5, n)), np.empty((9, m)), np.empty((4, n + m))
        results = x, y, active, R, report
        loops.solve(matrices, data, SHARED, results, scratch, part.start, part.stop)

    in_parallel(solve, batch, min(batch, worthwhile_threads(10 * batch * n * (n + m))))

    def solve_active(rhs: Tensor) -> Tensor:
        (given,), found = _arrays(rhs), np.empty(rhs.shape)

        def task(_: int, part: slice) -> None:
            work = np.empty((4, n + m))
            loops.solve_active(matrices, active, R, given, found, work, part.start, part.stop)

        in_parallel(task, batch, min(batch, worthwhile_threads(batch * n * (n + m))))
        return torch.from_numpy(found)

    iterations, scale = torch.from_numpy(report[0].astype(np.int64)), torch.from_numpy(report[1])
    return Proposal(torch.from_numpy(x), torch.from_numpy(y), iterations, scale, solve_active)


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().double().contiguous().numpy() for tensor in tensors)


def _padded(*shape: int) -> np.ndarray:
    from torchpd._backends.cpu.simd import LANES

    return np.empty((*shape[:-1], -(-shape[-1] // LANES) * LANES))
