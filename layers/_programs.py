"""What `QPLayer` and `CvxpySolver` share: a program's statement, and its closest feasible one."""

import dataclasses

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.tree import Node, selected
from torchpd._engine.instance import Instance
from torchpd._engine.program import Objective
from torchpd._problem import Problem
from torchpd._result import Result, Status
from torchpd._solve import Options, drive, plan_for
from torchpd.functions._base import Function
from torchpd.functions._combinations import Shifted
from torchpd.functions._sets import Box
from torchpd.operators._entries import Dense, Entries, Sparse

INFEASIBLE_CHOICES = ("last", "closest")
UNREACHABLE = 1e-300  # for `tol=0`, which here still stops at a certificate
MARGIN = 1e-4  # of the least move: a curved cone needs room inside, or its dual has no limit
VIOLATED = 1e-7  # of the largest move: a row that moves less keeps its bounds


class Statement(Node):
    """`min ½xᵀPx + qᵀx` subject to `Kx` in the set `h`, in double precision.

    `P` is symmetric, `q` is `(B, n)`, and `dtype` is that of the data as they came.
    """

    batch_fields = ("q",)

    def __init__(
        self, P: Entries | None, q: Tensor, K: Entries, h: Function, dtype: torch.dtype
    ) -> None:
        self.P, self.q, self.K, self.h, self.dtype = P, q, K, h, dtype

    def solved(self, tol: float, max_iter: int, start: Pair | None = None) -> Result:
        problem = Problem(f=Objective(self.P, self.q), h=self.h, K=self.K)
        instance = Instance(problem, *(start or (torch.zeros_like(self.q),)))
        instance.dtype = self.dtype
        options = Options(tol or UNREACHABLE, max_iter, "implicit")
        return drive(instance, plan_for(instance, options, None, {}), options)


def with_closest(statement: Statement, result: Result, tol: float, max_iter: int) -> Result:
    """`result`, where each infeasible sample has the answer of the closest feasible program.

    That moves the set by the shortest `s` for which some `Kx − s` lies in it.
    """
    samples = (result.status == int(Status.INFEASIBLE)).nonzero()[:, 0]
    if not len(samples):
        return result
    part = selected(statement, samples)
    assert part is not None
    least = _least_move(part.K, part.h, len(samples)).solved(tol, max_iter)
    moved = _moved(part.h, least.x[:, part.K.shape[1] :])
    closest = part._replace(h=moved).solved(tol, max_iter)
    status = torch.where(least.converged, closest.status, least.status)
    status = torch.where(status == int(Status.INFEASIBLE), int(Status.MAX_ITER), status)
    status = torch.where(status == int(Status.CONVERGED), int(Status.INFEASIBLE), status)
    return dataclasses.replace(
        result,
        x=result.x.index_copy(0, samples, closest.x),
        dual=result.dual.index_copy(0, samples, closest.dual),
        status=result.status.index_copy(0, samples, status),
        iterations=result.iterations.index_add(0, samples, least.iterations + closest.iterations),
        residual=result.residual.index_copy(0, samples, closest.residual),
    )


def _least_move(K: Entries, h: Function, batch: int) -> Statement:
    """`min ½‖s‖²` over `(x, s)` subject to `Kx − s` in `h`."""
    (m, n), values = K.shape, K.values
    rows, ones = torch.arange(m, device=values.device)[None], values.new_ones(K.blocks, m)
    P: Entries = Sparse(n + rows, n + rows, ones[:1], (n + m, n + m))
    if isinstance(K, Sparse):
        every_row, columns = (
            torch.cat([old, new.expand(len(old), -1)], 1)
            for old, new in ((K.rows, rows), (K.columns, n + rows))
        )
        K = Sparse(every_row, columns, torch.cat([values, -ones], 1), (m, n + m))
    else:
        P, K = Dense(P.dense()), Dense(torch.cat([K.dense(), -ones.diag_embed()], 2))
    return Statement(P, values.new_zeros(batch, n + m), K, h, values.dtype)


def _moved(h: Function, s: Tensor) -> Function:
    if (box := h.as_box()) is None:
        return Shifted(h, (1 + MARGIN) * s)
    # A row that had to move holds with equality wherever all the others hold.
    lower, upper, least = *box, VIOLATED * s.detach().abs().amax(1, keepdim=True)
    lower, upper = torch.where(s > least, upper, lower), torch.where(s < -least, lower, upper)
    return Box(lower + s, upper + s)
