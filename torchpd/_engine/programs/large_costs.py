"""Costs so large that they only forbid a variable, and would swamp the others in any sum.

A solution that holds such a variable at its bound stays one when the cost grows. So the program is
solved with the cost capped, and the bound's multiplier takes the rest.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, largest, or_else, ratio
from torchpd._core.tree import choose_tree
from torchpd._engine.loop import Answer
from torchpd._engine.programs.components import Components
from torchpd._engine.programs.program import Program
from torchpd._result import Status

# All of these are tuned.
GAP = 1e5  # a cost is capped if it is this many times the next smaller one
CAP = 1e3  # and the cap is this many times that smaller one
LARGEST_PLAIN = 1e30  # a larger cost is capped even if no smaller one exists


def with_capped_costs(
    solve: Callable[[Program], Answer], program: Program, components: Components, size: Tensor
) -> Answer:
    """`solve(program)` with capped costs. If a capped variable leaves its bound, the cap rises."""
    assert program.objective is not None
    q = program.objective.q
    least = components.quantile(q, components.columns, 0.0)[:, components.columns]
    least = least.clamp(max=LARGEST_PLAIN)
    if program.P is not None:
        least = least.minimum(or_else(program.P.diagonal() * size, torch.inf))
    relative = ratio(q.abs(), least)
    if not (relative > GAP).any():
        return solve(program)
    ordered = relative.clamp(min=1).sort(1).values
    lower = torch.cat([torch.ones_like(q[:, :1]), ordered[:, :-1]], 1)
    gaps = torch.where(ordered > GAP * lower, lower, torch.inf)
    final, wanted = None, torch.ones_like(q[:, 0], dtype=torch.bool)
    while wanted.any():
        below = gaps.amin(1, keepdim=True)
        caps = CAP * below * or_else(least, 1)
        capped = q.clamp(-caps, caps)
        answer = solve(program.with_cost(capped))
        dual, unheld = _absorbed(program, answer.y, (q - capped).nan_to_num())
        if program.box is None:
            unheld = unheld | _leaves_domain(program, answer.x, dual - answer.y, size)[:, None]
        answer = answer._replace(y=dual)
        final = answer if final is None else choose_tree(wanted, answer, final)
        wanted = wanted & unheld.any(1) & (answer.status != int(Status.INFEASIBLE))
        gaps = torch.where(gaps > below, gaps, torch.inf)
    return final or solve(program)


def _absorbed(program: Program, y: Tensor, excess: Tensor) -> Pair:
    """Add each cost's `excess` to its bound's multiplier. Also mark those at no bound."""
    pattern = program.K.with_values((program.K.values != 0).to(y.dtype))
    on_bounds = y * (pattern(torch.ones_like(excess)) == 1)
    holding = program.K.adjoint(on_bounds)
    held = holding * excess.sign() < 0
    shares = ratio(on_bounds, pattern(holding * held))
    return (y - shares * pattern(excess * held).nan_to_num()).nan_to_num(), (excess != 0) & ~held


def _leaves_domain(program: Program, x: Tensor, push: Tensor, size: Tensor) -> Tensor:
    """Whether `push`, in its own proportions or in equal ones, fails to be normal to the domain."""
    edge, unit = program.h.project_domain(program.K(x)), largest(size)[:, None]
    directions = ratio(push, largest(push)[:, None]), push.sign()
    moves = (program.h.project_domain(edge + unit * d) - edge for d in directions)
    return torch.maximum(*map(largest, moves)) > 1e-5 * unit[:, 0]
