"""Whether a direction proves that a problem has no solution.

Each test gives a strength `(B,)`: it rules out every solution up to that many times the size of
the iterate, variable by variable, even if the data were rounded differently.
"""

import torch
from torch import Tensor

from torchpd._core.batch import Pair, dot, largest, norm, per_sample, ratio, total
from torchpd._engine.residuals import ProgramResiduals, Residuals
from torchpd._engine.units import Units
from torchpd.functions._base import Function

FLATNESS = 1e4  # with the proof's strength: curvature below 1e-11 of the usual counts as none


def proof_for(residuals: Residuals) -> float:
    """The strength that counts as proof. A solution further out would rest on rounding."""
    return min(1e7, 0.1 / residuals.precision)


@torch.no_grad()
def infeasibility(residuals: Residuals, units: Units, x: Tensor, dy: Tensor) -> Tensor:
    """Farkas: for `d` normal to the domain of `h` at `p`, a feasible `x` has `⟨d, Kx − p⟩ ≤ 0`."""
    dy = _cleaned(residuals, dy)
    problem, box = residuals.problem, residuals.program and residuals.program.box
    if box:
        edge = torch.where(dy > 0, box[1], box[0])
        d, edge = (torch.where(edge.isfinite(), part, 0) for part in (dy, edge))
    else:
        inside = problem.h.project_domain(problem.K(x))
        d, edge = _normal(problem.h, inside, dy, units.image)
        d = d * per_sample(norm(d) > residuals.precision**0.5 * norm(dy), d)
    left, point = problem.K.adjoint(d), x
    if problem.has_g:
        held, point = _normal(problem.g, x, -left, units.size)
        left = left + held
    row_terms = residuals.row_terms(point) + edge.abs()
    shortfall = dot(d, problem.K(point) - edge) - _slack(residuals) * total(d.abs() * row_terms)
    if isinstance(residuals, ProgramResiduals):
        terms = residuals.K.adjoint(d.abs())
    else:
        terms = per_sample(ratio(largest(units.image), largest(units.size)) * largest(d), x)
    left = _beyond_rounding(residuals, left, terms)
    return _strength(shortfall, total(left * (x.abs() + units.size)))


@torch.no_grad()
def unboundedness(residuals: Residuals, units: Units, x: Tensor, y: Tensor, dx: Tensor) -> Tensor:
    """A solution has `−slope ≤ ⟨x, P·d⟩ + ⟨y, blocked⟩` along any `d`, where `slope` is the
    objective's far along `d`, and `blocked` the part of `Kd` that leaves the domain of `h`."""
    problem, program = residuals.problem, residuals.program
    d = _cleaned(residuals, dx)
    image = problem.K(d)
    reach = largest(x.abs() + units.size).clamp(min=1) * residuals.precision**-1.5
    row_terms = residuals.row_terms(d)
    push = 0 * reach
    if program is not None and program.objective is not None:
        slopes = program.objective.q
        if program.P is not None and isinstance(residuals, ProgramResiduals):
            # Only the part of `x` that `P` sees counts, and that stays bounded along a ray.
            seen = ratio(program.P(x).abs() + units.force, program.P.diagonal().abs())
            bend = _beyond_rounding(residuals, program.P(d), residuals.column_terms(d, 0 * y))
            push = FLATNESS * total(bend * (seen + units.size))
    else:
        slopes = problem.descent(x + per_sample(reach, d) * d, torch.zeros_like(d))
    slope, doubt = dot(slopes, d), total((slopes * d).abs())
    force = largest(units.force + residuals.slopes)
    gain = ratio(largest(units.image), largest(units.size))
    multipliers = y.abs() + per_sample(ratio(largest(units.force), gain), y)
    if program is not None and program.box is not None:
        blocked = image * torch.where(image > 0, program.box[1], program.box[0]).isfinite()
    else:
        rise, blocked = _far(problem.h, problem.K(x), image, reach, ratio(force, gain), residuals)
        slope, doubt = slope + rise, doubt + rise.abs() + force * residuals.precision**-0.5
    push = push + total(_beyond_rounding(residuals, blocked, row_terms) * multipliers)
    if problem.has_g:
        rise, blocked = _far(problem.g, x, d, reach, force, residuals)
        slope, doubt = slope + rise, doubt + rise.abs() + force * residuals.precision**-0.5
        push = push + force * total(_beyond_rounding(residuals, blocked, 1.0))
    return _strength(-slope - _slack(residuals) * doubt, push)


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


def _beyond_rounding(residuals: Residuals, value: Tensor, terms: Tensor | float) -> Tensor:
    return (value.abs() - _slack(residuals) * terms).relu()


def _strength(margin: Tensor, doubt: Tensor) -> Tensor:
    return torch.where(margin > 0, margin / doubt, 0)
