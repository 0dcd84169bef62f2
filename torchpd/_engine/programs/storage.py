"""Whether a program's matrices are factored as dense or as sparse ones, or not at all."""

from torch import Tensor

from torchpd._core.memory import has_room
from torchpd._core.tracing import cheap_to_read, plain
from torchpd._engine.programs.backend import ProgramBackend
from torchpd._engine.programs.cone_system import cone_pattern
from torchpd._engine.programs.program import Program, has_small_cones
from torchpd._engine.programs.saddle_matrix import saddle_pattern
from torchpd.operators._entries import Dense, Diagonal, Sparse

# All of these are tuned.
ALWAYS_DENSIFIED = 1 << 12  # a sparse QP with up to this many entries in `P` and `K` becomes dense
LARGEST_DENSIFIED = 1 << 23  # and one with more than this stays sparse
MOST_COPIED = 1 << 26  # entries that a batch's dense matrices may need beyond those given
DENSE_COPIES = 9  # a solve with dense factors holds this many copies of the matrices at its peak
# For a problem with a `g`, or an `h` that is no box or cone: the most variables for a diagonal `P`
# and for a full one, and the most rows.
SMALL, MOST_VARIABLES, MOST_ROWS = 512, 2048, 8192
ITERATIONS, FACTORINGS = 100, 5  # a typical solve, for comparing dense work with sparse


def with_storage(
    program: Program, x: Tensor, backend: ProgramBackend
) -> tuple[Program, bool] | None:
    """The program, and whether to solve it densely; None where a plain method does better.

    A sparse one with no `saddle` gets the diagonal metric.
    """
    K, P, (m, n) = program.K, program.P, program.K.shape
    given = [M for M in (K, P) if isinstance(M, Dense) and M.values.numel()]
    if cheap_to_read(x):
        K, P = (M.shared() if isinstance(M, Sparse) else M for M in (K, P or K))
    blocks = max(K.blocks, (P or K).blocks)
    affordable = blocks * n * (n + m) <= MOST_COPIED + 4 * sum(M.values.numel() for M in given)
    affordable = affordable and has_room(DENSE_COPIES * blocks * n * (n + m), x.device)
    has_sparse = isinstance(K, Sparse) or isinstance(P, Sparse)
    if program.has_g or (program.box is None and program.cones is None):
        is_coupled = program.P is not None and not isinstance(P, Diagonal)
        fits = affordable and m <= MOST_ROWS and n <= (MOST_VARIABLES if is_coupled else SMALL)
        # A plain method suits a `g` that is no box better, unless `P` couples the variables.
        is_direct = program.has_g and program.g.as_box() is None and not is_coupled
        return (program.densified(), True) if fits and not is_direct else None

    is_separable = not (given or has_sparse)
    large = n * (n + m) > LARGEST_DENSIFIED or (is_separable and n > SMALL)
    may_be_dense = affordable and (not large or any(4 * M.shape[0] >= n for M in given))
    if may_be_dense and not (has_sparse and plain(x)):
        return program.densified(), True
    if may_be_dense and program.box is not None and n * (n + m) <= ALWAYS_DENSIFIED:
        return program, True
    if not has_sparse:
        return None
    sparse = _with_patterns(program.with_matrices(lambda matrix: matrix.sparse()), x, backend)
    if may_be_dense and _dense_work(program, len(x), blocks) < _sparse_work(sparse, len(x)):
        return program, True
    return sparse, False


def _with_patterns(program: Program, x: Tensor, backend: ProgramBackend) -> Program:
    K, P, cones = program.K, program.P, program.cones
    program = program._replace(saddle=saddle_pattern(P, K, None, len(x), backend.factor))
    if program.saddle is None or cones is None or not has_small_cones(cones[0], len(x)):
        return program
    blocks = cone_pattern(cones[0])
    return program._replace(cone_saddle=saddle_pattern(P, K, blocks, len(x), backend.factor))


def _sparse_work(program: Program, batch: int) -> float:
    """For each sample, in multiplications of a sparse loop. A batch shares vector registers."""
    if program.saddle is None:
        return float("inf")
    analysis = program.saddle.analysis
    iteration = (4 * analysis.fill) / min(batch, 4) + 4 * len(analysis.rows)
    factoring = (program.cone_saddle or program.saddle).analysis.work / min(batch, 4)
    return ITERATIONS * iteration + FACTORINGS * factoring


def _dense_work(program: Program, batch: int, blocks: int) -> float:
    """In the same unit. Dense products are several times faster, and most so for shared ones."""
    m, n = program.K.shape
    iteration = 2 * n * (n + m) / (min(3 * batch, 12) if blocks == 1 else 2)
    factoring = (n * n * (n + m) + (n * m * m if program.cones else 0)) / 8
    return ITERATIONS * iteration + FACTORINGS * factoring
