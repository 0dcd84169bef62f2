"""A batch of programs, `min ½xᵀPx + qᵀx` subject to `lower ≤ Ax ≤ upper`."""

from typing import Any, Self

import torch
from torch import Tensor

from torchpd._batch import choose, constant, largest, nonfinite, total
from torchpd._checks import check_real, check_tensor, check_value
from torchpd._qp.matrices import Dense, Matrices, Sparse, entrywise_power, without_nonfinite
from torchpd._term import Term

LARGEST_DENSIFIED = 1 << 23  # entries of P and A; beyond this, sparse programs stay sparse
SCALING_PASSES = 6


class Program(Term):
    """`P` is symmetric, or None. `q` is `(B, n)`, and the bounds `(B, m)`."""

    _per_sample = ("q", "lower", "upper")

    def __init__(
        self, P: Matrices | None, q: Tensor, A: Matrices, lower: Tensor, upper: Tensor
    ) -> None:
        self.P, self.q, self.A, self.lower, self.upper = P, q, A, lower, upper

    @property
    def is_dense(self) -> bool:
        return isinstance(self.A, Dense) and not isinstance(self.P, Sparse)

    def curvature(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) if self.P is None else self.P(x)

    def ready(self) -> Self:
        return self._replace(P=self.P and self.P.ready(), A=self.A.ready())


class Equilibration(Term):
    """`x = columns·x̃` and `y = rows·ỹ/cost`: Ruiz's scaling of `[[cost·P, Aᵀ], [A, 0]]`."""

    _per_sample = ("rows", "columns", "cost")

    def __init__(self, rows: Tensor, columns: Tensor, cost: Tensor) -> None:
        self.rows, self.columns, self.cost = rows, columns, cost

    def apply(self, program: Program) -> Program:
        rows, columns = self.rows, self.columns
        P = program.P and _scaled(program.P, self.cost * columns, columns)
        q, A = self.cost * columns * program.q, _scaled(program.A, rows, columns)
        return Program(P, q, A, rows * program.lower, rows * program.upper).ready()


def equilibrated(program: Program) -> Equilibration:
    A = entrywise_power(program.A, 2)
    P = program.P and entrywise_power(program.P, 2)
    blocks = max(_blocks(A), 1 if P is None else _blocks(P))
    rows, columns = (program.q.new_ones(blocks, side) for side in A.shape)
    cost = program.q.new_ones(blocks, 1)
    # The passes work on squared scales and squared norms, so the matrices stay as they are.
    for done in range(SCALING_PASSES + 1):
        rows = rows / _or_one(rows * A(columns))
        lengths = columns * A.transposed(rows)
        if P is not None:
            curvatures = columns * P(columns)
            cost = 1 / _or_one(curvatures.mean(1, keepdim=True))
            lengths = lengths + cost * curvatures
        if done < SCALING_PASSES:
            columns = columns / _or_one(lengths / _or_one(lengths.mean(1, keepdim=True))).sqrt()
    if any(isinstance(matrix, Sparse) and matrix.blocks < blocks for matrix in (A, P)):
        rows, columns, cost = rows[:1], columns[:1], cost[:1]  # a shared matrix stays shared
    return Equilibration(rows.sqrt(), columns.sqrt(), cost.sqrt())


def checked_program(
    P: Any, q: Any, A: Any, lower: Any, upper: Any
) -> tuple[Program, Tensor, Tensor]:
    """The program in double precision, the samples that are not finite, and those whose bounds
    cross. Both kinds are replaced by programs that zero solves."""
    check_tensor("q", q, "(B, n), batch first (q[None] for one sample)", (2,))
    check_real("QPLayer", q)
    q = q.to(torch.float32 if q.is_mps else torch.float64)
    n = q.shape[1]
    if n == 0:
        raise ValueError(f"q has shape {tuple(q.shape)}, so there are no variables")
    A = q.new_zeros(0, n) if A is None else A
    for name, matrix in _named(P, A):
        check_tensor(
            name, matrix, f"({'n' if name == 'P' else 'm'}, n), or a batch of those", (2, 3)
        )
        check_real("QPLayer", matrix)
        if matrix.shape[-1] != n or (name == "P" and matrix.shape[-2] != n):
            raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but q has {n} variables")
    m = A.shape[-2]
    lower, upper = _bound("lower", lower, -torch.inf, q, m), _bound("upper", upper, torch.inf, q, m)
    sizes = {name: len(matrix) for name, matrix in _named(P, A) if matrix.ndim == 3}
    sizes |= {"q": len(q), "lower": len(lower), "upper": len(upper)}
    if len(batches := set(sizes.values()) - {1}) > 1:
        raise ValueError(f"the batch sizes must agree or be 1, got {sizes}")
    batch = batches.pop() if batches else 1
    q, lower, upper = (tensor.expand(batch, -1) for tensor in (q, lower, upper))

    spoilt = nonfinite(q) | (total(lower.isnan() | upper.isnan()) > 0)
    matrices = {}
    for name, matrix in _named(P, A):
        matrices[name], broken = without_nonfinite(_wrapped(matrix, q, n * (n + m)))
        spoilt = spoilt | broken
    crossed = total((lower > upper) | lower.isposinf() | upper.isneginf()) > 0
    sound = ~(spoilt | crossed)
    bounds = choose(sound, lower, -torch.inf), choose(sound, upper, torch.inf)
    symmetric = None if P is None else matrices["P"].symmetric()
    return Program(symmetric, choose(sound, q, 0.0), matrices["A"], *bounds), spoilt, crossed


def bound_scale(program: Program) -> Tensor:
    """The geometric mean `(B,)` of the bounds that are finite and not zero; 0 if there are none."""
    sizes = torch.cat([program.lower, program.upper], 1).abs()
    used = (sizes > 0) & sizes.isfinite()
    mean = total(torch.where(used, sizes, 1).log()) / total(used).clamp(min=1)
    return mean.exp() * (largest(used.to(mean.dtype)) > 0)


def _named(P: Any, A: Any) -> list[tuple[str, Any]]:
    return [("A", A)] if P is None else [("P", P), ("A", A)]


def _bound(name: str, value: Any, absent: float, q: Tensor, m: int) -> Tensor:
    bound = constant(absent if value is None else check_value(name, value), q)
    check_real("QPLayer", bound)
    if bound.ndim > 2 or (bound.ndim and bound.shape[-1] != m):
        raise ValueError(
            f"{name} has shape {tuple(bound.shape)}, but A has {m} rows: it needs (B, {m})"
        )
    return bound if bound.ndim == 2 else bound.expand(1, m)


def _wrapped(matrix: Tensor, like: Tensor, entries: int) -> Matrices:
    if matrix.layout != torch.strided:
        matrix = matrix.to_sparse_coo()
        if entries > LARGEST_DENSIFIED:
            return Sparse(constant(matrix, like))
        matrix = matrix.to_dense()
    return Dense(constant(matrix if matrix.ndim == 3 else matrix[None], like))


def _blocks(matrix: Matrices) -> int:
    return matrix.blocks if isinstance(matrix, Sparse) else len(matrix.values)


def _scaled(matrix: Matrices, rows: Tensor, columns: Tensor) -> Matrices:
    if isinstance(matrix, Sparse):
        rows, columns = (scales.expand(matrix.blocks, -1) for scales in (rows, columns))
    return matrix.scaled(rows, columns)


def _or_one(x: Tensor) -> Tensor:
    return torch.where(x > 0, x, 1)
