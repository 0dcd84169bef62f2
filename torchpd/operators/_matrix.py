"""Dense and sparse matrices."""

from typing import Self

import torch
from torch import Tensor

from torchpd._batch import Scalar, constant
from torchpd._checks import check_tensor
from torchpd._linalg import ShiftedSystem, matvec, spectral_norm
from torchpd.operators._base import Operator


class Matrix(Operator):
    """`x ↦ Ax` along the last axis: `(B, ..., n)` to `(B, ..., m)`.

    `A` is shared `(m, n)`, dense or sparse, or one dense matrix for each sample `(B, m, n)`.
    The norm bound is the top singular value, or `sqrt(‖A‖₁‖A‖∞)` for a sparse matrix.
    """

    def __init__(self, A: Tensor) -> None:
        check_tensor("A", A, "(m, n) or (B, m, n)", (2, 3))
        if A.layout != torch.strided:
            check_tensor("a sparse A", A, "(m, n)", (2,))
            A = A.to_sparse_coo().coalesce()
        self.A = A
        self._per_sample = ("A",) if A.ndim == 3 else ()
        self._normal: ShiftedSystem | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return matvec(self._fitted(x, axis=-1), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self._fitted(y, axis=-2).transpose(-2, -1).conj(), y)

    def norm_bound(self, x: Tensor) -> Tensor:
        A = self._fitted(x, axis=-1)
        if not A.is_sparse:
            return spectral_norm(A)
        A = A.coalesce()
        size = A.values().abs()
        rows, columns = (
            size.new_zeros(max(n, 1)).index_add(0, index, size).amax()
            for n, index in zip(A.shape, A.indices(), strict=True)
        )
        return (rows * columns).sqrt() * (1 + 64 * torch.finfo(size.dtype).eps)

    def _fitted(self, x: Tensor, axis: int) -> Tensor:
        shape = self.A.shape
        batch_fits = len(shape) == 2 or shape[0] in (1, x.shape[0])
        if x.ndim < 2 or x.shape[-1] != shape[axis] or not batch_fits:
            batch = "B" if len(shape) == 2 else shape[0]
            raise ValueError(
                f"Matrix of shape {tuple(shape)} needs an input of shape "
                f"({batch}, ..., {shape[axis]}), got {tuple(x.shape)}"
            )
        return constant(self.A, x)

    def _bind(self, x: Tensor) -> Self:
        return self._replace(A=self._fitted(x, axis=-1))

    def _has_resolvent(self) -> bool:
        return not self.A.is_sparse

    def _with_resolvent(self) -> Self:
        if self._normal is not None:
            return self
        return self._replace(_normal=ShiftedSystem(self.A.mH @ self.A))

    def _resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        normal = self._bind(b)._with_resolvent()._normal
        assert normal is not None
        return normal.solve(b, c)
