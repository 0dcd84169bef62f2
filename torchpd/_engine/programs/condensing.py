"""Eliminates a QP's equalities: `x = Eb + Zu` meets them for every `u`."""

import torch
from torch import Tensor

from torchpd._core.batch import Pair, or_else
from torchpd._engine.programs.program import Objective, Program
from torchpd._engine.programs.scaling import equilibrated
from torchpd._problem import Terms
from torchpd.functions._base import Zero
from torchpd.functions._sets import Box
from torchpd.operators._entries import Dense


def column_scales(P: Tensor, K: Tensor) -> Tensor:
    """The units `(n,)` of the variables: those of a unit diagonal in `P`, if it has no zero."""
    if (P.diagonal() > 0).all():
        return P.diagonal().rsqrt()
    x, y = P.new_zeros(1, len(P)), K.new_zeros(1, len(K))
    objective = Objective(Dense(P[None]), x)
    program = Program(Terms(objective, Zero(), Box(), Dense(K[None]), None), objective, x)
    return equilibrated(program, x, y)[1][0]


def eliminated(equalities: Tensor, columns: Tensor, least: float) -> tuple[Pair, Tensor]:
    """`E` and `Z`, where `Z` is orthonormal in the units `columns`; and the singular values.

    A direction whose singular value is below `least` counts as a repeated row.
    """
    scaled = equalities * columns
    lengths = or_else(scaled.norm(dim=1), 1)
    left, values, right = torch.linalg.svd(scaled / lengths[:, None])
    rank, right = int((values > least).sum()), columns[:, None] * right.T
    E = (right[:, :rank] / values[:rank]) @ (left[:, :rank].T / lengths)
    return (E, right[:, rank:]), values
