"""Dense and sparse matrices behind one interface. Their batch axis is 1 or the batch."""

from typing import Self

import torch
from torch import Tensor

from torchpd._batch import nonfinite
from torchpd._linalg import compressed_rows, matvec
from torchpd._term import Term, finite_part


class Dense(Term):
    _per_sample = ("values",)

    def __init__(self, values: Tensor) -> None:
        self.values, self.shape = values, tuple(values.shape[1:])

    def __call__(self, x: Tensor) -> Tensor:
        return matvec(self.values, x)

    def transposed(self, y: Tensor) -> Tensor:
        return matvec(self.values.mT, y)

    def symmetric(self) -> Self:
        return self._replace(values=(self.values + self.values.mT) / 2)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return self._replace(values=rows[:, :, None] * self.values * columns[:, None])

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=1, dim2=2)

    def ready(self) -> Self:
        return self


class Sparse(Term):
    """Never builds a dense matrix. A batch of matrices is one block-diagonal matrix."""

    def __init__(self, matrix: Tensor) -> None:
        matrix = matrix.coalesce()
        *sample, self.rows, self.columns = matrix.indices()
        self.values, self.shape = matrix.values(), tuple(matrix.shape[-2:])
        self.blocks = matrix.shape[0] if sample else 1
        if sample:
            self.rows = self.rows + sample[0] * self.shape[0]
            self.columns = self.columns + sample[0] * self.shape[1]
        self._per_sample = () if self.blocks == 1 else None
        self.compressed: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x, 0)

    def transposed(self, y: Tensor) -> Tensor:
        return self._product(y, 1)

    def symmetric(self) -> Self:
        rows, columns = torch.cat([self.rows, self.columns]), torch.cat([self.columns, self.rows])
        places, merged = (rows * self.blocks * self.shape[1] + columns).unique(return_inverse=True)
        values = self.values.new_zeros(len(places)).index_add(0, merged, self.values.repeat(2) / 2)
        size = max(1, self.blocks * self.shape[1])
        return self._replace(rows=places // size, columns=places % size, values=values)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        values = rows.flatten()[self.rows] * self.values * columns.flatten()[self.columns]
        return self._replace(values=values, compressed=None)

    def diagonal(self) -> Tensor:
        on_diagonal = self._replace(
            values=self.values * (self.rows == self.columns), compressed=None
        )
        return on_diagonal(self.values.new_ones(self.blocks, self.shape[1]))

    def ready(self) -> Self:
        """With compressed rows, whose products are faster but have no gradient here."""
        size = tuple(self.blocks * side for side in self.shape)
        index = torch.stack([self.rows, self.columns])
        return self._replace(compressed=compressed_rows(index, self.values.detach(), size))

    def _product(self, x: Tensor, axis: int) -> Tensor:
        batch, length = len(x), self.shape[axis]
        x = x if self.blocks == 1 else x.reshape(1, -1)
        if self.compressed is not None:
            matrix = self.compressed[axis]
            return (matrix @ x[0] if len(x) == 1 else (matrix @ x.T.contiguous()).T).reshape(
                batch, length
            )
        write, read = (self.columns, self.rows) if axis else (self.rows, self.columns)
        result = x.new_zeros(len(x), self.blocks * length)
        return result.index_add(1, write, self.values * x[:, read]).reshape(batch, length)


Matrices = Dense | Sparse


def entrywise_power(matrix: Matrices, power: int) -> Matrices:
    """`|matrix|` or its squares."""
    changed = matrix._replace(values=matrix.values.abs() ** power)
    return changed._replace(compressed=None) if isinstance(changed, Sparse) else changed


def without_nonfinite(matrix: Matrices) -> tuple[Matrices, Tensor]:
    """The matrix with zeros for its non-finite entries, and the samples that had any."""
    if isinstance(matrix, Dense):
        spoilt = nonfinite(matrix.values)
    else:
        counts = torch.zeros(matrix.blocks, device=matrix.values.device)
        broken = (~matrix.values.isfinite()).to(counts.dtype)
        spoilt = counts.index_add(0, matrix.rows // max(1, matrix.shape[0]), broken) > 0
    return matrix._replace(values=finite_part(matrix.values)), spoilt
