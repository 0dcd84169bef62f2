"""Dense and sparse matrices, and the entries of any small operator."""

from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant
from torchpd._core.checks import check_tensor
from torchpd._core.devices import matmul
from torchpd._core.linalg import ShiftedSystem, matvec, spectral_norm
from torchpd.operators._base import Operator
from torchpd.operators._entries import Diagonal, Entries, wrapped

# Tuned: an operator of up to this size is read as a matrix, by one call for each column.
MOST_PROBED_COLUMNS, MOST_PROBED_ENTRIES = 512, 1 << 23


class Matrix(Operator):
    """`x ↦ Ax` along the last axis: `(B, ..., n)` to `(B, ..., m)`.

    The norm bound is the largest singular value, or `sqrt(‖A‖₁‖A‖∞)` for a sparse matrix.

    Args:
        A: Dense or sparse. `(m, n)` is shared by the batch, and `(B, m, n)` is one for each sample.

    Example:
        >>> Matrix(torch.tensor([[1.0, 2.0]]))(torch.ones(1, 2))
        tensor([[3.]])
    """

    _is_cloned = False  # it may be the largest tensor of a problem
    _sparse_batches = ("A",)

    def __init__(self, A: Tensor) -> None:
        check_tensor("A", A, "(m, n) or (B, m, n)", (2, 3))
        self.A = A
        self._normal: ShiftedSystem | None = None

    @property
    def batch_fields(self) -> tuple[str, ...] | None:  # type: ignore[override]
        """`A`, if each sample has its own; a sparse batch cannot be indexed."""
        return () if self.A.ndim == 2 else ("A",) if self.A.layout == torch.strided else None

    def __call__(self, x: Tensor) -> Tensor:
        return _product(self._fitted(x, axis=-1), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self._fitted(y, axis=-2), y, is_adjoint=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        A = self._fitted(x, axis=-1)
        return wrapped(A).norm_bound().squeeze(0) if A.is_sparse else spectral_norm(A)

    def as_matrix(self, x: Tensor) -> Tensor:
        return self._fitted(x, axis=-1)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(A=self._fitted(x, axis=-1))

    def has_resolvent(self) -> bool:
        return self.A.layout == torch.strided

    def with_resolvent(self) -> Self:
        if self._normal is not None:
            return self
        return self._replace(_normal=ShiftedSystem(matmul(self.A.mH, self.A)))

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        normal = self.fitted_to(b).with_resolvent()._normal
        assert normal is not None
        return normal.solve(b, c)

    def _fitted(self, x: Tensor, axis: int) -> Tensor:
        A, shape = self.A, self.A.shape
        batch_fits = len(shape) == 2 or shape[0] in (1, x.shape[0])
        if x.ndim < 2 or x.shape[-1] != shape[axis] or not batch_fits:
            batch = "B" if len(shape) == 2 else shape[0]
            raise ValueError(
                f"Matrix of shape {tuple(shape)} needs an input of shape "
                f"({batch}, ..., {shape[axis]}), got {tuple(x.shape)}"
            )
        return constant(A if A.layout == torch.strided else A.to_sparse_coo().coalesce(), x)


def _product(A: Tensor, x: Tensor, is_adjoint: bool = False) -> Tensor:
    if not A.is_sparse:
        return matvec(A.mH if is_adjoint else A, x)
    # In inference mode, torch cannot transpose a sparse tensor that was made outside it.
    times = wrapped(A).adjoint if is_adjoint else wrapped(A)
    if A.ndim == 2 or A.shape[0] == 1:
        return times(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
    check_tensor("the input of a batch of sparse matrices", x, "(B, n)", (2,))
    return times(x)


def stated_entries(operator: Operator, x: Tensor) -> Entries | None:
    """The matrix that the hooks of `operator` give, for vectors `x` `(B, n)`."""
    if isinstance(operator, Entries):
        return operator
    if (diagonal := operator.as_diagonal(x)) is not None:
        return Diagonal(diagonal.expand(-1, x.shape[1]))
    matrix = operator.as_matrix(x)
    return None if matrix is None else wrapped(matrix)


def probed(operator: Operator, x: Tensor) -> Operator:
    """A small `operator` on vectors `x` as a `Matrix`, read from it column by column."""
    n = x.shape[1]
    if n > MOST_PROBED_COLUMNS or stated_entries(operator, x) is not None:
        return operator
    first = operator(x)
    is_plain = isinstance(first, Tensor) and first.ndim == 2 and first.dtype == x.dtype
    if not is_plain or x.is_complex() or first.numel() * n > MOST_PROBED_ENTRIES:
        return operator
    basis = torch.eye(n, dtype=x.dtype, device=x.device)[:, None].expand(n, *x.shape)
    return Matrix(torch.stack([operator(column.clone()) for column in basis], 2))


def product(left: Operator, middle: Operator, right: Operator, x: Tensor) -> Operator:
    """`left @ middle @ right`; as one matrix where it can be, whose norm bound is then tight."""
    matrix = middle.as_matrix(x) if x.ndim == 2 else None
    if matrix is None or matrix.is_sparse:
        return left @ middle @ right
    after, before = stated_entries(left, middle(x)), stated_entries(right, x)
    if after is None or before is None:
        return left @ middle @ right
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    return Matrix(_times(before, _times(after, matrix.to(dtype), False).mT, True).mT)


def _times(factor: Entries, matrix: Tensor, transposed: bool) -> Tensor:
    if isinstance(factor, Diagonal):
        return factor.values[:, :, None] * matrix
    values = factor.dense().to(matrix.dtype)
    return matmul(values.mT if transposed else values, matrix)
