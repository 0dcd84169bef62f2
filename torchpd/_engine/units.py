"""The sizes that a problem's data give its variables and forces.

Every estimate leans to the small side, so that no large entry sets the unit of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, flat, or_else, per_sample, ratio, real_dtype
from torchpd._engine.programs.components import Components, nonzero_quantile, sampled, without_huge
from torchpd._engine.programs.program import Program
from torchpd._problem import BoundProblem, Terms
from torchpd.functions._base import Sizes
from torchpd.methods._steps import positive_norm

# All of these are tuned.
OUTLIER = 100.0  # no entry counts for more than this many times the lowest decile
JUNK = 1e-11  # below this share of the largest datum, an entry is taken for a rounded zero
CONVEXITY_RATE = 8**0.5  # τ = 0.35/μ suits a strongly convex problem


class Units(NamedTuple):
    """The typical sizes of `x`, of the gradient and of `Kx`: `(B, 1, ...)`, or one for each entry.

    Zero says that the data give none.
    """

    size: Tensor
    force: Tensor
    image: Tensor


class Data(NamedTuple):
    f: Sizes
    g: Sizes
    h: Sizes


def data_of(terms: Terms, x: Tensor, y: Tensor) -> Data:
    if terms._sizes is not None:
        return Data(*terms._sizes)
    pairs = (terms.f, x), (terms.g, x), (terms.h, y)
    return Data(*(Sizes() if f is None else f.typical_sizes(like) for f, like in pairs))


def typical(values: Tensor, exact: bool = False) -> Tensor:
    """The mean size `(B,)` of the entries, none counting for more than `OUTLIER` allows.

    Unless the values are `exact`, those within rounding of zero set no limit.
    """
    sizes = flat(values.abs())
    if sizes.shape[1] <= 1:
        return sizes.sum(1)
    sample = sampled(sizes)
    if not exact:
        sample = sample * (sample > 4 * torch.finfo(sizes.dtype).eps * sample.amax(1, True))
    limit = or_else(OUTLIER * nonzero_quantile(sample, 0.1), torch.finfo(sizes.dtype).max ** 0.75)
    return torch.minimum(sizes, limit).mean(1)


def overall_units(problem: BoundProblem, data: Data, x: Tensor, y: Tensor) -> Units:
    """One size and one force for each sample. Nothing is read back, and gradients are exact."""
    zero, norm = x.new_zeros(x.shape[0], dtype=real_dtype(x)), positive_norm(problem)

    def of(values: Tensor | None, exact: bool = False) -> Tensor:
        return zero if values is None else zero + typical(values, exact)

    def of_bounds(values: Tensor | None) -> Tensor:
        return of(values if values is None or values.ndim != 2 else without_huge(values.abs()))

    size = _least([of(data.f.point), of_bounds(data.g.point), of_bounds(data.h.point) / norm])
    force = _least([of(data.f.slope, x.ndim == 2), of(data.g.slope, x.ndim == 2)])
    size = or_else(size, ratio(force, problem.Lf + problem.convexity))
    force = or_else(force, of(data.h.slope, True) * norm)
    return Units(per_sample(size, x), per_sample(force, x), per_sample(size * norm, y))


def natural_rate(problem: BoundProblem, x: Tensor, y: Tensor) -> Tensor:
    """The unit `(B,)` of `1/τ`: the curvature, or else the force over the size."""
    if problem._rate is not None:
        return problem._rate
    units = overall_units(problem, data_of(problem, x, y), x, y)
    size, force = units.size.flatten(), units.force.flatten()
    convexity = problem.convexity + (0 if problem.f is None else _convexity(problem, x))
    rate = ratio(force, size).maximum(CONVEXITY_RATE * convexity).maximum(problem.Lf)
    # Failing that, a missing force counts as 1, and a missing size as the start's.
    size = or_else(or_else(size, typical(x)), 1 / positive_norm(problem))
    return or_else(rate, or_else(force, 1) / size)


def with_units_of(
    stated: BoundProblem, start: Pair, where: Tensor, problem: BoundProblem, scaled_start: Pair
) -> BoundProblem:
    """`problem`, in which the samples `where` `(1 or B,)` have the constants and units of `stated`.

    For them it is the same problem, but rewritten, and a rewritten term reports other sizes.
    """

    def either(ours: Tensor | None, other: Tensor | None) -> Tensor | None:
        if (like := other if ours is None else ours) is None:
            return None
        first, second = (torch.zeros_like(like) if v is None else v for v in (ours, other))
        return torch.where(per_sample(where, first + second), first, second)

    sides = zip(data_of(stated, *start), data_of(problem, *scaled_start), strict=True)
    return problem._replace(
        L=either(stated.L, problem.L),
        Lf=either(stated.Lf, problem.Lf),
        convexity=either(stated.convexity, problem.convexity),
        _sizes=tuple(Sizes(*map(either, *side)) for side in sides),
        _rate=either(natural_rate(stated, *start), natural_rate(problem, *scaled_start)),
    )


def units_by_component(program: Program, components: Components, data: Data, x: Tensor) -> Units:
    """The lower quartile of the data in each independent part of `program`."""
    lengths = or_else(program.K.absolute(2)(torch.ones_like(x.real[: program.K.blocks])), 1).sqrt()
    zero = x.real.new_zeros(x.shape[0], components.number)

    def of(values: Tensor | None, labels: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        if values is None:
            return zero
        sizes = (values * factor).abs().expand(-1, len(labels))
        junk = JUNK * components.spread(components.largest(sizes, labels), labels)
        return zero + components.quantile(sizes * (sizes > junk), labels, 0.25)

    def of_bounds(values: Tensor | None, labels: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        return zero if values is None else of(components.ordinary(values * factor, labels), labels)

    curvature = None if program.P is None else program.P.diagonal()
    reach = None if curvature is None else or_else(curvature, torch.inf).reciprocal()
    sizes = [of_bounds(data.h.point, components.rows, 1 / lengths)]
    sizes += [of_bounds(data.g.point, components.columns), of(data.f.point, components.columns)]
    sizes += [] if reach is None else [of(data.f.slope, components.columns, reach)]
    size = _least(sizes)
    forces = [of(data.f.slope, components.columns), of(data.g.slope, components.columns)]
    force = _least([*forces, of(data.h.slope, components.rows, lengths)])
    if curvature is not None and not force.all():
        force = or_else(force, size * of(curvature, components.columns))
    columns, rows = components.columns, components.rows
    image = components.spread(size, rows) * lengths
    return Units(components.spread(size, columns), components.spread(force, columns), image)


def _convexity(problem: BoundProblem, x: Tensor) -> Tensor:
    """Of `f`, where that is cheap to find."""
    assert problem.f is not None
    return problem.f.convexity(x).reshape(-1) if problem.f.is_entrywise else 0 * problem.Lf


def _least(candidates: Sequence[Tensor]) -> Tensor:
    """The least of those that are positive, or zero."""
    least = or_else(torch.stack(list(candidates)), torch.inf).amin(0)
    return torch.where(least.isfinite(), least, 0)
