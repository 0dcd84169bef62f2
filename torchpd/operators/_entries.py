"""Dense, sparse and diagonal matrices behind one interface, on vectors `(B, n)`."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Pair, finite_part, largest, nonfinite
from torchpd._core.linalg import csr, matvec, spectral_norm
from torchpd.operators._base import Operator


class Entries(Operator):
    """One matrix of `shape` for all samples, or one for each: there are `blocks` of them."""

    batch_fields: tuple[str, ...] | None = ("values",)
    _is_internal = True
    values: Tensor
    shape: tuple[int, int]

    @property
    def blocks(self) -> int:
        return len(self.values)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        """`diag(rows)·self·diag(columns)`, for `(1 or B, m)` and `(1 or B, n)`."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """`(blocks, m, n)`."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        raise NotImplementedError

    def pattern(self) -> Pair:
        """The rows and columns at which any block is not zero."""
        raise NotImplementedError

    def shared(self) -> Self:
        """One block, if they are all the same."""
        return self

    def has_full_row(self) -> bool:
        """Whether a row is cheaply seen to hold every variable."""
        return False

    def with_values(self, values: Tensor) -> Self:
        return self._replace(values=values)

    def absolute(self, power: float = 1) -> Self:
        sizes = self.values.abs()
        return self.with_values(sizes if power == 1 else sizes**power)

    def ready(self) -> Self:
        """For many products without gradients."""
        return self

    def spoilt(self) -> Tensor:
        """Which blocks have an entry that is not finite."""
        return nonfinite(self.values)

    def finite(self) -> Self:
        return self.with_values(finite_part(self.values))

    def norm_bound(self, x: Tensor | None = None) -> Tensor:
        """`sqrt(‖A‖₁‖A‖∞)` for each block."""
        sizes = self.absolute()
        rows, columns = (sizes.values.new_ones(self.blocks, side) for side in self.shape)
        product = largest(sizes(columns)) * largest(sizes.adjoint(rows))
        return product.sqrt() * (1 + 64 * torch.finfo(product.dtype).eps)


class Dense(Entries):
    def __init__(self, matrix: Tensor) -> None:
        self.values = matrix if matrix.ndim == 3 else matrix[None]
        self.shape = matrix.shape[-2], matrix.shape[-1]

    def __call__(self, x: Tensor) -> Tensor:
        return matvec(self.values, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self.values.mH, y)

    def symmetric(self) -> Self:
        return self.with_values((self.values + self.values.mH) / 2)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return self.with_values(rows[:, :, None] * self.values * columns[:, None])

    def dense(self) -> Tensor:
        return self.values

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=1, dim2=2)

    def shared(self) -> Self:
        first, others = self.values[:1], self.values[1:]
        same = len(others) and torch.equal(first, others[:1]) and (others == first).all()
        return self.with_values(first) if same else self

    def has_full_row(self) -> bool:
        return bool(self.values[0].all(1).any())

    def pattern(self) -> Pair:
        rows, columns = self.values.any(0).nonzero().unbind(1)
        return rows, columns

    def norm_bound(self, x: Tensor | None = None) -> Tensor:
        return spectral_norm(self.values)


class Diagonal(Entries):
    def __init__(self, values: Tensor) -> None:
        self.values, self.shape = values, (values.shape[1], values.shape[1])

    def __call__(self, x: Tensor) -> Tensor:
        return self.values * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.values.conj() * y

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return self.with_values(rows * self.values * columns)

    def dense(self) -> Tensor:
        return torch.diag_embed(self.values)

    def diagonal(self) -> Tensor:
        return self.values

    def pattern(self) -> Pair:
        index = self.values.any(0).nonzero()[:, 0]
        return index, index

    def norm_bound(self, x: Tensor | None = None) -> Tensor:
        return largest(self.values)


class Sparse(Entries):
    """A batch of matrices is one block-diagonal matrix."""

    def __init__(self, matrix: Tensor) -> None:
        matrix = matrix.to_sparse_coo().coalesce()
        *sample, self.rows, self.columns = matrix.indices()
        self.values, self.shape = matrix.values(), (matrix.shape[-2], matrix.shape[-1])
        self.count = matrix.shape[0] if sample else 1
        if sample:
            self.rows = self.rows + sample[0] * self.shape[0]
            self.columns = self.columns + sample[0] * self.shape[1]
        self.batch_fields = () if self.count == 1 else None
        self.compressed: Pair | None = None
        self.order = _RowOrder()

    @property
    def blocks(self) -> int:
        return self.count

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y.conj(), 1).conj()

    def symmetric(self) -> Self:
        rows, columns = torch.cat([self.rows, self.columns]), torch.cat([self.columns, self.rows])
        size = max(1, self.count * self.shape[1])
        places, shared = (rows * size + columns).unique(return_inverse=True)
        halves = torch.cat([self.values, self.values.conj()]) / 2
        values = halves.new_zeros(len(places)).index_add(0, shared, halves)
        return self.with_values(values)._replace(
            rows=places // size, columns=places % size, order=_RowOrder()
        )

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        rows, columns = (scales.expand(self.count, -1).flatten() for scales in (rows, columns))
        return self.with_values(rows[self.rows] * self.values * columns[self.columns])

    def dense(self) -> Tensor:
        m, n = self.shape
        empty = self.values.new_zeros(self.count * m, n)
        whole = empty.index_put((self.rows, self.columns % max(1, n)), self.values)
        return whole.reshape(self.count, m, n)

    def diagonal(self) -> Tensor:
        on_diagonal = self.with_values(self.values * (self.rows == self.columns))
        return on_diagonal(self.values.new_ones(self.count, self.shape[1]))

    def pattern(self) -> Pair:
        present = self.values != 0
        return self.rows[present] % max(1, self.shape[0]), self.columns[present] % self.shape[1]

    def with_values(self, values: Tensor) -> Self:
        return self._replace(values=values, compressed=None)

    def ready(self) -> Self:
        if self.values.requires_grad and torch.is_grad_enabled():
            return self
        return self._replace(compressed=self.order.compressed(self))

    def spoilt(self) -> Tensor:
        marks = self.with_values(self.values.detach() * 0)
        return nonfinite(marks(self.values.new_ones(self.count, self.shape[1])))

    def _product(self, x: Tensor, axis: int) -> Tensor:
        batch, length = len(x), self.shape[axis]
        x = x.to(torch.promote_types(x.dtype, self.values.dtype))
        x = x if self.count == 1 else x.reshape(1, -1)
        if self.compressed is not None and x.dtype == self.values.dtype:
            matrix = self.compressed[axis]
            result = matrix @ x[0] if len(x) == 1 else (matrix @ x.T.contiguous()).T
        else:
            write, read = (self.columns, self.rows) if axis else (self.rows, self.columns)
            result = x.new_zeros(len(x), self.count * length)
            result = result.index_add(1, write, self.values * x[:, read])
        return result.reshape(batch, length)


class _RowOrder:
    """The index arrays of a sparse pattern and its transpose, sorted once for all its values."""

    indices: tuple[Tensor, ...] = ()

    def compressed(self, matrix: Sparse) -> Pair:
        m, n = (matrix.count * side for side in matrix.shape)
        if not self.indices:
            rows, (columns, order) = matrix.rows, matrix.columns.sort(stable=True)
            starts = (
                F.pad(i.bincount(minlength=k).cumsum(0), (1, 0))
                for i, k in ((rows, m), (columns, n))
            )
            dtype = torch.int32 if max(m, n, len(rows)) < 2**31 else torch.int64
            self.indices = *(i.to(dtype) for i in (*starts, matrix.columns, rows[order])), order
        row_starts, column_starts, columns, rows, order = self.indices
        values = matrix.values.detach()
        return csr(row_starts, columns, values, (m, n)), csr(
            column_starts, rows, values[order], (n, m)
        )


def wrapped(matrix: Tensor) -> Dense | Sparse:
    return Dense(matrix) if matrix.layout == torch.strided else Sparse(matrix)
