"""Dense, sparse and diagonal matrices behind one interface, on vectors `(B, n)`."""

from collections.abc import Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Pair, finite_part, largest, nonfinite
from torchpd._core.devices import has_sparse
from torchpd._core.linalg import csr, matvec, spectral_norm
from torchpd.operators._base import Operator

WORTH_COMPRESSING = 256  # tuned: a matrix with fewer entries is not worth a compressed layout


class Entries(Operator):
    """One matrix of `shape` for all samples, or one for each: there are `blocks` of them."""

    batch_fields: tuple[str, ...] | None = ("values",)
    _is_internal, _is_cloned = True, False
    values: Tensor
    shape: tuple[int, int]

    @property
    def blocks(self) -> int:
        return self.values.shape[0]

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        """`diag(rows)·self·diag(columns)`, for `(1 or B, m)` and `(1 or B, n)`."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """`(blocks, m, n)`."""
        raise NotImplementedError

    def sparse(self) -> "Sparse":
        """With a place for every entry that it stores, zero or not."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        raise NotImplementedError

    def pattern(self) -> Pair:
        """The rows and columns at which any block is not zero."""
        return self.sparse().pattern()

    def shared(self) -> Self:
        """One block, if they are all the same."""
        first, others = self.values[:1], self.values[1:]
        same = len(others) and torch.equal(first, others[:1]) and (others == first).all()
        return self.with_values(first) if same else self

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

    def sparse(self) -> "Sparse":
        m, n = self.shape
        places = torch.arange(m * n, device=self.values.device)[None]
        return Sparse(places // n, places % n, self.values.flatten(1), self.shape)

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

    def sparse(self) -> "Sparse":
        places = torch.arange(self.shape[0], device=self.values.device)[None]
        return Sparse(places, places, self.values, self.shape)

    def diagonal(self) -> Tensor:
        return self.values

    def norm_bound(self, x: Tensor | None = None) -> Tensor:
        return largest(self.values)


class Sparse(Entries):
    """`values` `(blocks, k)` at `rows` and `columns`, which are `(1, k)` if the blocks share them.

    Blocks with patterns of their own are padded with zeros to one length.
    """

    batch_fields = ("values", "rows", "columns")

    def __init__(
        self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape
        self.compressed: Pair | None = None
        self.order = _RowOrder()

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y.conj(), 1).conj()

    def symmetric(self) -> "Sparse":
        """`(A + Aᴴ)/2`."""
        n, patterns = max(1, self.shape[0]), len(self.rows)
        places = torch.cat([self.rows * n + self.columns, self.columns * n + self.rows], 1)
        places = places + n * n * torch.arange(patterns, device=places.device)[:, None]
        places, slots = places.flatten().unique(return_inverse=True)
        halves = torch.cat([self.values, self.values.conj()], 1) / 2
        halves = halves if patterns == 1 else halves.reshape(1, -1)
        values = _summed(halves, slots[None], len(places))
        if patterns == 1:
            return Sparse(places[None] // n, places[None] % n, values, self.shape)
        index = torch.stack([places // (n * n), places // n % n, places % n])
        return _by_sample(index, values[0], (patterns, *self.shape))

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return self.with_values(_at(rows, self.rows) * self.values * _at(columns, self.columns))

    def dense(self) -> Tensor:
        m, n = self.shape
        return _summed(self.values, self.rows * n + self.columns, m * n).unflatten(1, (m, n))

    def sparse(self) -> Self:
        return self

    def diagonal(self) -> Tensor:
        return _summed(self.values * (self.rows == self.columns), self.rows, self.shape[0])

    def pattern(self) -> Pair:
        present = self.values != 0
        present = present.any(0, keepdim=True) if len(self.rows) == 1 else present
        return self.rows[present], self.columns[present]

    def shared(self) -> Self:
        return super().shared() if len(self.rows) == 1 else self

    def with_values(self, values: Tensor) -> Self:
        return self._replace(values=values, compressed=None)

    def ready(self) -> Self:
        tracked = self.values.requires_grad and torch.is_grad_enabled()
        is_small = self.values.numel() < WORTH_COMPRESSING
        if tracked or self.blocks > 1 or is_small or not has_sparse(self.values.device):
            return self
        return self._replace(compressed=self.compressed or self.order.compressed(self))

    def _product(self, x: Tensor, axis: int) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, self.values.dtype))
        if self.compressed is not None and x.dtype == self.values.dtype:
            matrix = self.compressed[axis]
            return (matrix @ x[0])[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T
        write, read = (self.columns, self.rows) if axis else (self.rows, self.columns)
        return _summed(self.values * _at(x, read), write, self.shape[axis])


class _RowOrder:
    """The index arrays of a sparse pattern and its transpose, sorted once for all its values."""

    source: Tensor | None = None
    indices: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()

    def compressed(self, matrix: Sparse) -> Pair:
        (m, n), rows, columns = matrix.shape, matrix.rows[0], matrix.columns[0]
        # Samples that finish are dropped, and the last one may have a pattern of its own.
        if self.source is not matrix.rows:
            self.source = matrix.rows
            self.indices = _by_rows(rows, columns, m, n), _by_rows(columns, rows, n, m)
        values = matrix.values[0].detach()
        first, second = (
            csr(starts, others, values[order], shape)
            for (starts, others, order), shape in zip(self.indices, ((m, n), (n, m)), strict=True)
        )
        return first, second


def _by_rows(rows: Tensor, columns: Tensor, m: int, n: int) -> tuple[Tensor, Tensor, Tensor]:
    dtype = torch.int32 if max(m, n, len(rows)) < 2**31 else torch.int64
    order = rows.argsort(stable=True)
    starts = F.pad(rows.bincount(minlength=m).cumsum(0), (1, 0))
    return starts.to(dtype), columns[order].to(dtype), order


def _at(x: Tensor, index: Tensor) -> Tensor:
    """`x[b, index[b]]`, where either may have one row for all."""
    batch = x.shape[0] if index.shape[0] == 1 else index.shape[0]
    return x.expand(batch, -1).gather(1, index.expand(batch, -1))


def _summed(values: Tensor, index: Tensor, length: int) -> Tensor:
    zeros = values.new_zeros(values.shape[0], length)
    return zeros.scatter_add(1, index.expand_as(values), values)


def _by_sample(index: Tensor, values: Tensor, shape: Sequence[int]) -> Sparse:
    """From the sorted `index` `(3, k)` of a batch of matrices."""
    (blocks, m, n), samples = shape, index[0]
    counts = samples.bincount(minlength=blocks)
    places = torch.arange(len(samples), device=index.device) - (counts.cumsum(0) - counts)[samples]
    length = int(counts.max()) if blocks else 0
    rows, columns, values = (
        part.new_zeros(blocks, length).index_put((samples, places), part)
        for part in (index[1], index[2], values)
    )
    if (rows == rows[:1]).all() and (columns == columns[:1]).all():
        rows, columns = rows[:1], columns[:1]
    return Sparse(rows, columns, values, (m, n))


def wrapped(matrix: Tensor) -> Dense | Sparse:
    """A dense or sparse tensor, `(m, n)` or `(B, m, n)`."""
    if matrix.layout == torch.strided:
        return Dense(matrix)
    matrix = matrix.to_sparse_coo().coalesce()
    index, values = matrix.indices(), matrix.values()
    if matrix.ndim == 3:
        return _by_sample(index, values, matrix.shape)
    return Sparse(index[:1], index[1:], values[None], (matrix.shape[0], matrix.shape[1]))
