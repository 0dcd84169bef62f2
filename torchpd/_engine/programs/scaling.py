"""Scales for the rows and variables of a program, which undo whatever units it came in."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, largest, or_else, ratio
from torchpd._engine.programs.program import Program

# All of these are tuned.
MOST_PASSES, FIXED_PASSES = 200, 12  # Sinkhorn passes with a stopping test, and without one
SETTLED = 0.005  # stop when the logarithm of no scale moves further than this
NEGLIGIBLE = 1e-14  # an entry below this share of both its row and its column counts as zero


def equilibrated(program: Program, x: Tensor, y: Tensor, reads: bool = True) -> Pair:
    """`rows` and `columns`, each `(1 or B, ·)`, after which each row of `K` has length 1.

    Sinkhorn's passes make the roots of the nonzero entries average 1 in each row and column, with
    the diagonal of `P` as an anchor. That scaling exists and is unique, so it is the same from any
    units; and entries that are far too small hardly pull on it. Entries that a function ties
    together share a scale. Without `reads` the passes are few, and nothing is read back.
    """
    K, P = program.K.absolute(), program.P
    blocks = max(K.blocks, 1 if P is None else P.blocks)
    rows, columns = (x.real.new_ones(blocks, side) for side in K.shape)
    by_row, by_column = program.h._ties(y), program.g._ties(x)
    if program.objective is None and program.f is not None:
        by_column = x.new_zeros(x.shape[1], dtype=torch.long)

    of_row = K.scaled(1 / or_else(K(columns), 1), columns).values
    of_column = K.scaled(rows, 1 / or_else(K.adjoint(rows), 1)).values
    present = (of_row > NEGLIGIBLE) | (of_column > NEGLIGIBLE)
    pattern = K.with_values(present.to(rows.dtype)).ready()
    roots = K.with_values(torch.where(present, K.values, 1).sqrt() * present).ready()
    row_counts = _pooled(pattern(columns), by_row)
    is_coupling = (row_counts > 1).to(rows.dtype)  # a row of one entry can always follow its column
    column_counts, anchors = pattern.adjoint(is_coupling), 0 * columns
    if P is not None:
        diagonal = P.diagonal().expand_as(columns)
        is_curved = diagonal > NEGLIGIBLE**2 * largest(diagonal)[:, None]
        anchors = is_curved * column_counts.clamp(min=1)
        column_counts = column_counts + anchors
        anchors = anchors * or_else(diagonal, 1) ** 0.25
        columns = or_else(diagonal, 1) ** -0.25 if by_column is None else columns
    column_counts = _pooled(column_counts, by_column)

    def sinkhorn(columns: Tensor) -> Tensor:
        rows = is_coupling * ratio(row_counts, _pooled(roots(columns), by_row))
        return or_else(ratio(column_counts, _pooled(roots.adjoint(rows) + anchors, by_column)), 1)

    for _ in range(1 if reads else FIXED_PASSES):
        columns = sinkhorn(columns)
    columns = (_fixed_point(sinkhorn, columns) if reads else columns).square()
    # In two steps, since the squares of the entries as they came may overflow.
    rows = 1 / or_else(_pooled(K(columns), by_row), 1)
    squares = K.scaled(rows, columns).absolute(2)
    lengths = _pooled(squares(torch.ones_like(columns)), by_row)
    return rows * or_else(lengths / _pooled(torch.ones_like(rows), by_row), 1).rsqrt(), columns


def _fixed_point(sinkhorn: Callable[[Tensor], Tensor], scales: Tensor) -> Tensor:
    """By Nesterov's momentum on the logarithms, restarted as O'Donoghue and Candès (2015) do.

    Where few rows link two large groups of variables, as in a network, plain passes move the
    groups so slowly that they look settled while their scales are still a thousand times off.
    """
    logs = ahead = scales.log()
    age = torch.zeros_like(logs[:, :1])
    for _ in range(MOST_PASSES):
        logs, last = sinkhorn(ahead.exp()).log(), logs
        move, step = logs - last, logs - ahead
        if not (move.abs().maximum(step.abs()) > SETTLED).any():
            break
        age = (age + 1) * ((move * step).sum(1, keepdim=True) > 0)
        ahead = logs + age / (age + 3) * move
    return logs.exp()


def equilibrated_if_uneven(
    program: Program, x: Tensor, y: Tensor, spread: float, reads: bool
) -> Pair:
    """`equilibrated`, but 1 for a sample whose scales differ by less than the factor `spread`.

    It keeps `‖K‖` and `‖P‖`, so that steps mean the same before and after.
    """
    rows, columns = equilibrated(program, x, y, reads)
    uneven = spread_of(rows, columns) > spread
    if reads and not uneven.any():
        return torch.ones_like(rows), torch.ones_like(columns)
    columns = columns / columns.log().mean(1, keepdim=True).exp()
    if (P := program.P) is not None:
        gain = ratio(P.norm_bound(), P.scaled(columns, columns).norm_bound())
        columns = columns * or_else(gain, 1).sqrt()[:, None]
    gain = ratio(program.K.norm_bound(), program.K.scaled(rows, columns).norm_bound())
    return choose(uneven, rows * or_else(gain, 1)[:, None], 1.0), choose(uneven, columns, 1.0)


def spread_of(rows: Tensor, columns: Tensor) -> Tensor:
    """The greatest ratio `(B,)` of two rows' scales, or of two columns'."""
    return torch.maximum(*(largest(scales) * largest(1 / scales) for scales in (rows, columns)))


def _pooled(values: Tensor, ties: Tensor | None) -> Tensor:
    """For each entry, the sum over those that it is tied to."""
    return values if ties is None else torch.zeros_like(values).index_add(1, ties, values)[:, ties]
