"""What `QPLayer` and `CvxpySolver` share: a program's statement, and its closest feasible one."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.checks import check_choice, check_count
from torchpd._core.tree import subset
from torchpd._engine.instance import Instance
from torchpd._engine.programs.program import Objective
from torchpd._problem import Problem
from torchpd._result import Result, Status
from torchpd._solve import (
    Options,
    check_time_limit,
    check_tolerance,
    deadline_after,
    drive,
    plan_for,
)
from torchpd.functions._base import Function
from torchpd.functions._combinations import Shifted
from torchpd.functions._sets import Box
from torchpd.operators._entries import Dense, Entries, Sparse

DEFAULT_TOLERANCE = 1e-6  # the released default
UNREACHABLE = 1e-300  # stands for `tol=0`, which in these layers still stops at a certificate
# The rest are tuned, and serve `infeasible="closest"`.
MARGIN = 1e-4  # a cone moves this share further than it must: with no interior, its dual diverges
VIOLATED = 1e-7  # a row that moves less than this share of the largest move keeps its bounds
MOST_DENSE_MOVES = 512  # with more rows than this, the least move is found with sparse matrices


class Choices(NamedTuple):
    """The options of both layers."""

    tol: float | None
    max_iter: int
    infeasible: str
    backend: str
    time_limit: float | None

    def checked(self) -> "Choices":
        check_choice("infeasible", self.infeasible, ("last", "closest"))
        check_choice("backend", self.backend, ("auto", "eager"))
        return self._replace(
            tol=DEFAULT_TOLERANCE if self.tol is None else check_tolerance(self.tol) or 0.0,
            max_iter=check_count("max_iter", self.max_iter),
            time_limit=check_time_limit(self.time_limit),
        )

    @classmethod
    def of(cls, layer: object) -> "Choices":
        return cls(*(getattr(layer, name) for name in cls._fields))

    @property
    def excused(self) -> tuple[Status, ...]:
        """The statuses that call for no warning."""
        return (Status.INFEASIBLE,) if self.infeasible == "closest" else ()

    def options(self) -> Options:
        """For one call, whose time starts now."""
        return Options(
            self.tol or UNREACHABLE,
            self.max_iter,
            "implicit",
            program_backend=self.backend,
            deadline=deadline_after(self.time_limit),
        )

    def __str__(self) -> str:
        pairs = self._asdict().items()
        return ", ".join(f"{name}={value!r}" for name, value in pairs if value is not None)


class Statement(Problem):
    """`min ½xᵀPx + qᵀx` subject to `Kx` in the set `h`, in double precision.

    `P` is symmetric, `q` is `(B, n)`, and `dtype` is that of the data as they came.
    """

    _is_internal = True
    f: Objective
    h: Function
    K: Entries

    def __init__(
        self, P: Entries | None, q: Tensor, K: Entries, h: Function, dtype: torch.dtype
    ) -> None:
        super().__init__(f=Objective(P, q), h=h, K=K)
        self.dtype = dtype

    def solved(self, choices: Choices, *start: Tensor | None) -> Result:
        result = self.as_stated(options := choices.options(), *start)
        return _with_closest(self, result, options) if choices.infeasible == "closest" else result

    def as_stated(
        self, options: Options, x0: Tensor | None = None, dual0: Tensor | None = None
    ) -> Result:
        instance = Instance(self, torch.zeros_like(self.f.q) if x0 is None else x0, dual0)
        instance.dtype = self.dtype
        return drive(instance, plan_for(instance, options, None, {}), options)


def _with_closest(statement: Statement, result: Result, options: Options) -> Result:
    """`result`, where each infeasible sample has the answer of the closest feasible program.

    That moves the set by the shortest `s` for which some `Kx − s` lies in it.
    """
    samples = (result.status == int(Status.INFEASIBLE)).nonzero()[:, 0]
    if not len(samples):
        return result
    part = subset(statement, samples)
    least = _least_move(part.K, part.h, len(samples)).as_stated(options)
    moved = _moved(part.h, least.x[:, part.K.shape[1] :])
    closest = part._replace(h=moved).as_stated(options)
    status = torch.where(least.converged, closest.status, least.status)
    status = torch.where(status == int(Status.INFEASIBLE), int(Status.MAX_ITER), status)
    status = torch.where(status == int(Status.CONVERGED), int(Status.INFEASIBLE), status)
    return result._restated(
        x=result.x.index_copy(0, samples, closest.x),
        dual=result.dual.index_copy(0, samples, closest.dual),
        status=result.status.index_copy(0, samples, status),
        iterations=result.iterations.index_add(0, samples, least.iterations + closest.iterations),
        residual=result.residual.index_copy(0, samples, closest.residual),
        _fallback=result.fallback.index_copy(0, samples, least.fallback | closest.fallback),
    )


def _least_move(K: Entries, h: Function, batch: int) -> Statement:
    """`min ½‖s‖²` over `(x, s)` subject to `Kx − s` in `h`."""
    K = K.sparse() if K.shape[0] > MOST_DENSE_MOVES else K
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
