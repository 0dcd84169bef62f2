"""The error bound of a quadratic program. Its gap is finite only at a feasible point.

No computed point is exactly feasible. But if some rows are independent, a point that holds them
exactly at their bounds lies within a known radius. If the other rows have room for that radius,
this point is feasible, and the bound is taken there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, dot, flat, largest, norm, or_else, ratio
from torchpd._engine.method_solver import Settings
from torchpd._engine.programs.backend import ProgramBackend
from torchpd._engine.programs.program import Objective, as_quadratic_program
from torchpd._engine.stepping import Eager
from torchpd._problem import Problem, Terms
from torchpd.functions._base import Function
from torchpd.functions._sets import Box
from torchpd.operators._entries import Dense, Diagonal, wrapped

# Tuned, to keep the dense eigenvalues within seconds: the longest side, and a batch's entries.
LONGEST_SIDE, MOST_ENTRIES = 4096, 1 << 26
# Tuned: an inner point keeps this share of each row's size from its bounds, and is solved to this.
MARGIN, INNER_TOLERANCE, INNER_ITERATIONS = 1e-9, 1e-10, 2000


class Rounding(NamedTuple):
    """The relative errors of evaluating the terms other than `f`, of `f`, and of the data."""

    terms: float
    f: float
    data: float


def root(convexity: Tensor, r: Tensor, gap: Tensor) -> Tensor:
    """The largest `d` with `convexity·d² ≤ r·d + gap`."""
    return (r + (r.square() + 4 * convexity * gap).sqrt()) / (2 * convexity)


def least_curvature(function: Function, x: Tensor, rounding: Rounding) -> Tensor:
    """A lower bound on the modulus of strong convexity, from the matrix if there is one."""
    matrix = function.P if isinstance(function, Objective) else None
    if matrix is None and not x.is_complex():
        form = (function._with_entries(x) if x.ndim == 2 else function).as_quadratic(x)
        if form is not None and form.matrix is not None:
            matrix = wrapped(form.matrix).symmetric()
        elif form is not None and form.diagonal is not None:
            matrix = Diagonal(flat(form.diagonal))
    if matrix is None:
        return function.convexity(x).reshape(-1) * (1 - rounding.terms - rounding.data)
    matrix = matrix.finite()
    sums = matrix.absolute()(x.new_ones(matrix.blocks, matrix.shape[0]))
    if isinstance(matrix, Diagonal):
        return matrix.values.amin(1) * (1 - rounding.terms - rounding.data)
    if _fits(matrix.blocks, matrix.shape[0]):
        least = torch.linalg.eigvalsh(matrix.dense())[:, 0]
    else:
        least = (2 * matrix.diagonal() - sums).amin(1)  # Gershgorin's discs
    return (least - (rounding.terms + rounding.data) * largest(sums)).relu()


def program_distance(
    terms: Terms, x: Tensor, y: Tensor, convexity: Tensor, rounding: Rounding, wanted: Tensor
) -> Tensor | None:
    """None unless the objective is quadratic and the constraints are linear."""
    if y.ndim != 2 or x.dtype != torch.float64:
        return None
    found = as_quadratic_program(terms, x, y)
    if found is None or (program := found[0]).box is None or program.objective is None:
        return None
    box = program.g.as_box()
    if (program.has_g and box is None) or not _fits(len(x), sum(program.K.shape)):
        return None
    f = program.objective
    if box is not None:
        force = -f.gradient(x) - program.K.adjoint(y)
        force = force.where(torch.where(force > 0, x >= box[1], x <= box[0]), 0)
        program, y = program.with_g_as_rows(x, y), torch.cat([y, force], 1)
    assert program.box is not None
    lower, upper = (bound.to(y).expand_as(y) for bound in program.box)
    rows = _Rows(f, Dense(program.K.dense()), lower, upper, or_else(convexity, 1.0), rounding)
    bound = rows.distance(x, y, holds_active=True)
    if (wanted & bound.isinf()).any():
        # Far from the solution, or with dependent active rows, go by way of an inner point.
        inner, dual = rows.inner_point(x.nan_to_num(), y.nan_to_num())
        bound = bound.minimum(norm(x - inner) + rows.distance(inner, dual, holds_active=False))
    return bound


class _Rows(NamedTuple):
    """`min f(x)` subject to `lower ≤ Ax ≤ upper`."""

    f: Objective
    A: Dense
    lower: Tensor
    upper: Tensor
    convexity: Tensor
    rounding: Rounding

    def distance(self, x: Tensor, y: Tensor, holds_active: bool) -> Tensor:
        """The equalities are held, and with `holds_active` the violated and the active rows."""
        f, A, lower, upper, convexity, rounding = self
        error, image, lengths = sum(rounding), A(x), A.values.norm(dim=2)
        y = y.where(torch.where(y > 0, upper, lower).isfinite() & (lengths > 0), 0)
        target = torch.where(y > 0, upper, torch.where(y < 0, lower, image.clamp(lower, upper)))
        doubt = error * (A.absolute()(x.abs()) + target.abs())
        held = (lower == upper) | (((y != 0) | (target != image)) & holds_active)
        held = held & (lengths > 0)
        miss = (image - target).abs() + doubt

        unit = A.values * ratio(held.to(x.dtype), lengths)[..., None]
        least = torch.linalg.eigvalsh(unit @ unit.mT + (~held).to(x.dtype).diag_embed())[:, 0]
        least = (least - rounding.terms * held.sum(1)).relu()
        radius = norm(ratio(miss, lengths).where(held, 0)) / least.sqrt()
        shift = lengths * radius[:, None]
        is_inside = (lower <= image - shift - doubt) & (image + shift + doubt <= upper)
        is_inside = is_inside.where(lengths > 0, (lower <= 0) & (upper >= 0))

        gap = dot(y.abs(), (miss + shift).where(~held, 0))
        forces = f.lipschitz(x) * norm(x) + norm(f.q) + norm(A.absolute().adjoint(y.abs()))
        r = norm(f.gradient(x) + A.adjoint(y)) + f.lipschitz(x) * radius + error * forces
        bound = (radius + root(convexity, r, gap)).nan_to_num(math.inf, math.inf)
        return bound.where((held | is_inside).all(1), math.inf)

    def inner_point(self, x: Tensor, y: Tensor) -> Pair:
        """The solution and its dual when each inequality is a little tighter."""
        x, y = self._solved(self.lower, self.upper, x, y)
        sizes = self.A.values.norm(dim=2) * or_else(norm(x), 1.0)[:, None]
        margin = (MARGIN + 4 * sum(self.rounding)) * sizes.nan_to_num()
        margin = margin.minimum((self.upper - self.lower) / 4)
        return self._solved(self.lower + margin, self.upper - margin, x, y)

    def _solved(self, lower: Tensor, upper: Tensor, x: Tensor, y: Tensor) -> Pair:
        from torchpd._engine.instance import Instance  # whose results come with this bound
        from torchpd._engine.programs.plan import program_plan

        instance = Instance(Problem(f=self.f, h=Box(lower, upper), K=self.A), x, y)
        if (plan := program_plan(instance, ProgramBackend())) is None:
            return x, y
        settings = Settings(INNER_TOLERANCE, INNER_ITERATIONS, instance.precision, Eager())
        answer = plan.unscaled(plan.with_entries().run(settings))
        return instance.primal(answer.x), instance.dual(answer.y)


def _fits(blocks: int, side: int) -> bool:
    return side <= LONGEST_SIDE and blocks * side * side <= MOST_ENTRIES
