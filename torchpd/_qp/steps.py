"""The dual steps `scale·shape` that an epoch suggests: `(B, 1)` by sample, `(B, m)` by row."""

import torch
from torch import Tensor

from torchpd._batch import norm
from torchpd._loop import State
from torchpd._qp.verdicts import Referee

EQUALITY_BOOST = 100.0
SPREAD = 1e4  # a row's step stays within this factor of its sample's scale
DOUBT = 0.1  # multipliers and slacks below this part of the epoch's movement count as zero


def adapted(referee: Referee, memory: State, by_row: bool) -> tuple[Tensor, Tensor]:
    """Move halfway, in the logarithm, to steps under which `Ax` and `y` travel equally far.

    By row, the step tends to multiplier over slack: large where active and small elsewhere.
    """
    p, scale, shape, y = referee.program, memory["scale"], memory["shape"], memory["dual"]
    before, image = (p.A(memory[key]).clamp(p.lower, p.upper) for key in ("origin_x", "x"))
    primal = norm((image - before) * shape.sqrt())[:, None]
    dual = norm((y - memory["origin_y"]) / shape.sqrt())[:, None]
    factor = (dual / primal / scale).nan_to_num(1.0, 1e4).clamp(1e-2, 1e2)
    # A smaller step would let an infeasible `x` run further, and so confirm itself.
    factor = torch.where(memory["primal_lags"][:, None], factor.clamp(min=1), factor)
    usual = (referee.force / referee.size)[:, None]
    scale = (scale * factor.sqrt()).clamp(1e-8 * usual.clamp(max=1), 1e8 * usual.clamp(min=1))
    if not by_row:
        return scale, shape
    doubt = DOUBT * (primal + dual / scale) / y.shape[1] ** 0.5 + torch.finfo(y.dtype).tiny
    slack = torch.minimum(image - p.lower, p.upper - image)
    wanted = ((y.abs() / scale + doubt) / (slack + doubt)).clamp(1 / SPREAD, SPREAD)
    wanted = torch.where(p.lower == p.upper, wanted.clamp(min=EQUALITY_BOOST), wanted)
    return scale, (shape * wanted).sqrt()
