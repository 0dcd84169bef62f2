"""From a checked program to its answer, without gradients."""

import torch
from torch import Tensor

from torchpd._batch import choose
from torchpd._loop import State, converge, status_of
from torchpd._qp.active_set import Factors, polished
from torchpd._qp.convexity import check_convex
from torchpd._qp.program import Program, equilibrated
from torchpd._qp.run import ProgramRun
from torchpd._qp.verdicts import Referee
from torchpd._result import Status


def solve_program(
    program: Program, x: Tensor, y: Tensor, tol: float, max_iter: int, keep_factors: bool
) -> tuple[State, Factors | None]:
    """The answer from the start `(x, y)`, with the scales that it was found in."""
    if program.P is not None:
        check_convex(program.P, len(x))
    scaling = equilibrated(program)
    scaled = scaling.apply(program)
    start = x / scaling.columns, y * scaling.cost / scaling.rows
    answer = converge(ProgramRun(scaled, scaling, *start, tol), max_iter).answer
    open_ended = answer["status"] <= int(Status.MAX_ITER)
    factors = None
    if program.is_dense and open_ended.any():
        x, y, factors = polished(scaled, *(choose(open_ended, answer[key], 0.0) for key in "xy"))
        error = Referee(scaled, scaling).errors(x, y)[1]
        better = open_ended & (error < answer["residual"])
        changes = {"x": x, "y": y, "residual": error, "status": status_of(error, tol)}
        answer |= {key: choose(better, value, answer[key]) for key, value in changes.items()}
    x, y = answer["x"] * scaling.columns, answer["y"] * scaling.rows / scaling.cost
    answer |= vars(scaling) | {"x": x, "y": y, "tau": torch.ones_like(answer["sigma"])}
    return answer, factors if keep_factors else None
