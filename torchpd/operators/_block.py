"""Operators between tuples of tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import constant, flat, safe_sqrt, summed
from torchpd._core.checks import check_tensor
from torchpd._core.tree import leaves
from torchpd.operators._base import Operator
from torchpd.operators._custom import as_blocks, as_operator, bind_operator

Line = tuple[Operator | None, ...]  # a row or a column of blocks


class Block(Operator):
    """A matrix of operators, with None for zero: `(Kx)ᵢ = Σⱼ rows[i][j](xⱼ)`.

    A side with several blocks is a tuple of tensors `(B, ...)`, and a side with one is a tensor.
    The norm bound is the root of the sum of the blocks' squared bounds.

    Args:
        rows: The rows of blocks, all of one length. Every row and column needs an operator.
    """

    batch_fields = ()

    def __init__(self, rows: Sequence[Sequence[object]]) -> None:
        self.rows = tuple(
            tuple(None if K is None else as_operator("a block", K) for K in row) for row in rows
        )
        if len({len(row) for row in self.rows}) != 1:
            raise ValueError(f"rows must have one length, got {[len(row) for row in self.rows]}")
        if any(all(K is None for K in line) for line in (*self.rows, *self._columns())):
            raise ValueError("every row and column of a block operator needs an operator")

    def __call__(self, x: Any) -> Any:
        return _product(self.rows, x, lambda K, block: K(block))

    def adjoint(self, y: Any) -> Any:
        return _product(self._columns(), y, lambda K, block: K.adjoint(block))

    def norm_bound(self, x: Any) -> Tensor:
        return safe_sqrt(summed(Block.column_squares(self, x)))

    def column_squares(self, x: Any) -> list[Tensor]:
        squares = []
        for column, block in zip(self._columns(), _split(x, len(self.rows[0])), strict=True):
            squares.append(summed(K.norm_bound(block).square() for K in column if K is not None))
        return squares

    def _columns(self) -> list[Line]:
        return list(zip(*self.rows, strict=True))

    def fitted_to(self, x: Any) -> Self:
        blocks = _split(x, len(self.rows[0]))
        rows = tuple(
            tuple(
                None if K is None else bind_operator(K, v)[0]
                for K, v in zip(row, blocks, strict=True)
            )
            for row in self.rows
        )
        return self._replace(rows=rows)


class Stack(Block):
    """`x ↦ (K₁x, K₂x, ...)`: a tensor `(B, ...)` to a tuple of them, each of its own shape.

    Args:
        *operators: `K₁, K₂, ...`, which all take the same `x`.
    """

    def __init__(self, *operators: object) -> None:
        super().__init__([[K] for K in operators])


class Row(Block):
    """`(x₁, x₂, ...) ↦ K₁x₁ + K₂x₂ + ...`: a tuple of tensors `(B, ...)` to one tensor.

    Args:
        *operators: `K₁, K₂, ...`, whose outputs have one shape.
    """

    def __init__(self, *operators: object) -> None:
        super().__init__([operators])


class Concatenation(Operator):
    """A tuple of tensors like `blocks` as one vector `(B, n)`."""

    batch_fields = ()

    def __init__(self, blocks: Sequence[Tensor]) -> None:
        self.shapes = tuple(tuple(block.shape[1:]) for block in blocks)
        self.are_complex = tuple(block.is_complex() for block in blocks)

    def __call__(self, x: Sequence[Tensor]) -> Tensor:
        if (shapes := tuple(tuple(block.shape[1:]) for block in leaves(x))) != self.shapes:
            raise ValueError(f"the operator gives samples of shapes {shapes}, not {self.shapes}")
        return torch.cat([flat(block) for block in leaves(x)], 1)

    def adjoint(self, y: Tensor) -> tuple[Tensor, ...]:
        parts = y.split([math.prod(shape) for shape in self.shapes], 1)
        return tuple(
            (part if is_complex else part.real).reshape(y.shape[0], *shape)
            for part, shape, is_complex in zip(parts, self.shapes, self.are_complex, strict=True)
        )

    def norm_bound(self, x: tuple[Tensor, ...]) -> Tensor:
        return constant(1.0, x)


def joined(y: Any, operator: Any) -> tuple[Any, Any]:
    """Measurements in several tensors as one vector, and the operator that gives it.

    Any other `y` comes back as it is.
    """
    blocks = as_blocks(y)
    is_several = isinstance(blocks, tuple) and blocks and len(leaves(blocks)) == len(blocks)
    if operator is None or not is_several:
        return y, operator
    for block in blocks:
        check_tensor("each tensor of the measurements", block, "(B, ...)")
    concatenation = Concatenation(blocks)
    return concatenation(blocks), concatenation @ as_operator("operator", operator)


def _split(value: object, count: int) -> tuple[Tensor, ...]:
    blocks = tuple(value) if isinstance(value, tuple | list) else (value,)
    if len(blocks) != count:
        raise ValueError(f"this block operator needs {count} tensor(s), got {len(blocks)}")
    return blocks


def _product(
    rows: Sequence[Line], value: object, apply: Callable[[Operator, Tensor], Tensor]
) -> Tensor | tuple[Tensor, ...]:
    blocks, sums = _split(value, len(rows[0])), []
    for row in rows:
        terms = [apply(K, block) for K, block in zip(row, blocks, strict=True) if K is not None]
        if any(term.shape != terms[0].shape for term in terms):
            shapes = [tuple(term.shape) for term in terms]
            raise ValueError(f"blocks that are added must give one shape, got {shapes}")
        sums.append(summed(terms))
    return tuple(sums) if len(sums) > 1 else sums[0]
