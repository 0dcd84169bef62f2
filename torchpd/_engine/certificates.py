"""Whether a direction proves that a problem has no solution.

Each test gives a strength `(B,)`: it rules out every solution up to that many times the size of
each variable and multiplier. That size is the iterate's, plus what the data suggest.

A direction's conditions, such as `Kᵀd = 0`, hold only to rounding. A margin is therefore worth
nothing unless it exceeds what that rounding could add up to at a distant solution.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, dot, largest, norm, per_sample, ratio, total
from torchpd._engine.programs.residuals import ProgramResiduals
from torchpd._engine.residuals import Residuals
from torchpd._engine.units import Units
from torchpd.functions._base import Function

# Tuned: where only curvature bounds `x`, it may be this many times larger than its estimate.
FLATNESS = 100


class Limits(NamedTuple):
    radius: float  # ruled out under any rounding of the data
    proof: float  # the strength that counts as proof


# The radii are those that docs/guarantee.md promises. In single precision, rounding alone gives
# `x − y ≥ 1`, `x − y ≤ 0.99` a solution at 1e5, so a radius near that would prove hardly anything.
# The strengths are tuned: they leave room for sizes that the data understate.
DOUBLE, SINGLE = Limits(1e7, 1e9), Limits(1e2, 1e7)


def limits_for(residuals: Residuals) -> Limits:
    return DOUBLE if residuals.precision <= torch.finfo(torch.float64).eps else SINGLE


@torch.no_grad()
def infeasibility(
    residuals: Residuals, units: Units, x: Tensor, dy: Tensor, rounds: int = 1
) -> Tensor:
    """Farkas: for `d` normal to the domain of `h` at `p`, a feasible `x` has `⟨d, Kx − p⟩ ≤ 0`.

    `d` starts near `dy`. Each further round takes a projected step that shortens `Kᵀd`.
    """
    problem, box = residuals.problem, residuals.program and residuals.program.box
    gain, point, strengths = residuals.gain(units, x), x, []
    edge = dy if box else problem.h.project_domain(problem.K(x))
    while True:
        dy = _cleaned(residuals, dy)
        if box:
            edge = torch.where(dy > 0, box[1], box[0])
            d, edge = (torch.where(edge.isfinite(), part, 0) for part in (dy, edge))
        else:
            d, edge = _normal(problem.h, edge, dy, units.image)
            # A normal has the rounding of `dy`, and would be mostly that if it were much shorter.
            d = d * per_sample(norm(d) > 0.1 * norm(dy), d)
        left = problem.K.adjoint(d)
        if problem.has_g:
            held, point = _normal(problem.g, point, -left, units.size)
            left = left + held
        sizes = point.abs() + units.size + per_sample(ratio(largest(d * edge), gain), x)
        terms = residuals.adjoint_terms(d, gain, x)
        margin = dot(d, problem.K(point) - edge) - _slack(residuals) * total((d * edge).abs())
        margin = margin - _hidden(residuals) * total(terms * sizes)
        strengths.append(_strength(margin, total(_beyond_rounding(residuals, left, terms) * sizes)))
        if len(strengths) == rounds:
            return torch.stack(strengths).amax(0)
        slope = problem.K(left)
        dy = d - per_sample(ratio(dot(left, left), dot(slope, slope)), d) * slope


@torch.no_grad()
def unboundedness(residuals: Residuals, units: Units, x: Tensor, y: Tensor, dx: Tensor) -> Tensor:
    """A solution has `−slope ≤ ⟨x, P·d⟩ + ⟨y, blocked⟩` along any `d`, where `slope` is the
    objective's far along `d`, and `blocked` the part of `Kd` that leaves the domain of `h`."""
    problem, program = residuals.problem, residuals.program
    d = _cleaned(residuals, dx)
    image = problem.K(d)
    reach = largest(x.abs() + units.size).clamp(min=1) * residuals.precision**-1.5
    row_terms = residuals.row_terms(d)
    push = hidden = 0 * reach
    if program is not None and program.objective is not None:
        slopes = program.objective.q
        if program.P is not None and isinstance(residuals, ProgramResiduals):
            # Only the part of `x` that `P` sees counts, and that stays bounded along a ray.
            seen = ratio(program.P(x).abs() + units.force, program.P.diagonal().abs())
            terms, sizes = residuals.column_terms(d, 0 * y), seen + units.size
            push = FLATNESS * total(_beyond_rounding(residuals, program.P(d), terms) * sizes)
            hidden = total(terms * sizes)
    else:
        slopes = problem.descent(x + per_sample(reach, d) * d, torch.zeros_like(d))
    slope, doubt = dot(slopes, d), total((slopes * d).abs())
    force = largest(units.force + residuals.slopes)
    gain = residuals.gain(units, x)
    multipliers = y.abs() + per_sample(ratio(largest((units.force + slopes.abs()) * d), gain), y)
    if program is not None and program.box is not None:
        blocked = image * torch.where(image > 0, program.box[1], program.box[0]).isfinite()
    elif program is not None and program.cones is not None:
        blocked = image - program.cones[0].project(image)
    else:
        rise, blocked = _far(problem.h, problem.K(x), image, reach, ratio(force, gain), residuals)
        slope, doubt = slope + rise, doubt + rise.abs() + force * residuals.precision**-0.5
    push = push + total(_beyond_rounding(residuals, blocked, row_terms) * multipliers)
    hidden = hidden + total(row_terms * multipliers)
    if problem.has_g:
        rise, blocked = _far(problem.g, x, d, reach, force, residuals)
        slope, doubt = slope + rise, doubt + rise.abs() + force * residuals.precision**-0.5
        push = push + force * total(_beyond_rounding(residuals, blocked, 1.0))
    return _strength(-slope - _slack(residuals) * doubt - _hidden(residuals) * hidden, push)


def _normal(function: Function, inside: Tensor, direction: Tensor, unit: Tensor) -> Pair:
    """A normal to the domain of `function` that is close to `direction`, and where it stands."""
    length = per_sample(ratio(10 * largest(inside.abs() + unit), largest(direction)), direction)
    target = inside + length * direction
    edge = function.project_domain(target)
    return ratio(target - edge, length), edge


def _far(
    function: Function, start: Tensor, d: Tensor, reach: Tensor, force: Tensor, of: Residuals
) -> Pair:
    """The slope of `function` at `reach` along `d`, and the part of `d` that leaves its domain."""
    far = start + per_sample(reach, d) * d
    inside = function.project_domain(far)
    step = ratio(force * of.precision**-0.5, reach * largest(d)).clamp(min=of.rounding**4)
    gradient = function.prox_conjugate(per_sample(step, d) * inside, step)
    return dot(gradient, d), ratio(far - inside, per_sample(reach, d))


def _cleaned(residuals: Residuals, direction: Tensor) -> Tensor:
    """With the largest entry 1, and zeros for what is only the rounding of that."""
    direction = ratio(direction, per_sample(largest(direction), direction))
    return direction * (direction.abs() > 1000 * residuals.rounding + residuals.precision)


def _slack(residuals: Residuals) -> float:
    return 4 * residuals.precision + 100 * residuals.rounding


def _hidden(residuals: Residuals) -> float:
    """The relative error that can go unnoticed in a condition, times the promised radius.

    It sums what `_beyond_rounding` forgives, the rounding of the data, and that of the sums.
    """
    return (residuals.precision + 4 * residuals.rounding) * limits_for(residuals).radius


def _beyond_rounding(residuals: Residuals, value: Tensor, terms: Tensor | float) -> Tensor:
    """What neither the rounding of the data nor that of the sum explains."""
    return (value.abs() - (residuals.precision / 2 + residuals.rounding) * terms).relu()


def _strength(margin: Tensor, doubt: Tensor) -> Tensor:
    return torch.where(margin > 0, margin / doubt, 0)
