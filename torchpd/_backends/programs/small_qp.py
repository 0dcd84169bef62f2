"""The opening of the plan for small, strictly convex QPs, as one kernel for each sample."""

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._core.batch import Pair
from torchpd._engine.programs.backend import Opening

# Entries of `P` and `K`. Beyond these, BLAS is faster: soonest where a batch shares its products.
LARGEST, LARGEST_SHARED, FEW = 1 << 18, 1 << 16, 4


def opened(
    P: Tensor, K: Tensor, vectors: tuple[Tensor, ...], start: Pair, precision: float
) -> Opening | None:
    """See `ProgramBackend.opening`."""
    (batch, n), m, blocks = start[0].shape, K.shape[1], max(len(P), len(K))
    if n * (n + m) > (LARGEST_SHARED if blocks == 1 and batch > FEW else LARGEST):
        return None
    from torchpd._backends.programs import small_qp_loops as loops

    most = min(m, 2 * n)  # active rows, some of which may repeat others
    given = _arrays(P, K)
    matrices = *given, _padded(blocks, n, n + m), _padded(blocks, m, n), np.empty((blocks, m + 1))

    def whiten(_: int, part: slice) -> None:
        loops.whiten(*(a if len(a) < blocks else a[part] for a in matrices), np.empty(n))

    in_parallel(whiten, blocks, min(blocks, worthwhile_threads(blocks * n * (n + m))))
    data = _arrays(vectors[0], *(bound.expand(-1, m) for bound in vectors[1:]))
    x, y = (np.array(part.numpy(), order="C") for part in start)
    active, R = np.zeros((batch, most + 1), np.int64), _padded(batch, most, most)
    report = np.zeros((3, batch))

    def solve(_: int, part: slice) -> None:
        squares = _padded(n, n), _padded(n, most)
        scratch = *squares, np.empty((5, n)), np.empty((9, m)), np.empty((4, n + m))
        results = x, y, active, R, report
        loops.solve(matrices, data, precision, results, scratch, part.start, part.stop)

    in_parallel(solve, batch, min(batch, worthwhile_threads(10 * batch * n * (n + m))))

    def solve_active(rhs: Tensor) -> Tensor:
        (given,), found = _arrays(rhs), np.empty(rhs.shape)

        def task(_: int, part: slice) -> None:
            work = np.empty((4, n + m))
            loops.solve_active(matrices, active, R, given, found, work, part.start, part.stop)

        in_parallel(task, batch, min(batch, worthwhile_threads(batch * n * (n + m))))
        return torch.from_numpy(found)

    point = torch.from_numpy(x), torch.from_numpy(y)
    residual, iterations, scale = torch.from_numpy(report)
    return Opening(*point, residual, iterations.long(), scale, solve_active)


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().double().contiguous().numpy() for tensor in tensors)


def _padded(*shape: int) -> np.ndarray:
    from torchpd._backends.cpu.simd import LANES

    return np.empty((*shape[:-1], -(-shape[-1] // LANES) * LANES))
