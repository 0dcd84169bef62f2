"""Relaxed PAPC in a metric that is fitted to a program, with a dual step for each row."""

from typing import Any, cast

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, norm, or_else, ratio
from torchpd._core.reads import any_lately, maybe_any
from torchpd._core.tree import Node, choose_tree
from torchpd._engine.programs.components import Components
from torchpd._engine.programs.preconditioners import (
    Diagonalised,
    DualSteps,
    Factored,
    Gershgorin,
    PrimalMetric,
    SparseFactored,
)
from torchpd._engine.programs.program import MOST_FACTORED, Program
from torchpd._engine.programs.tuning import (
    EQUALITY_BOOST,
    LINEAR_RELAXATION,
    PLAIN_ITERATIONS,
    PLAIN_REVIEWS,
    RELAXATION,
    WORTH_CHANGING,
)
from torchpd._engine.residuals import Residuals
from torchpd._engine.restarts import Epoch
from torchpd._engine.step_policies import Review, ScheduledSteps
from torchpd._engine.stepping import Iterate
from torchpd._engine.units import Units
from torchpd._problem import BoundProblem, Terms
from torchpd.methods._base import Steps
from torchpd.methods._papc import PAPC
from torchpd.methods._relaxed import Relaxed

# All of these are tuned.
LONGEST_EPOCH = 0.07  # restart once an epoch has taken this share of all iterations
SPREAD = 1e6  # a row's step stays within this factor of its sample's scale
RANGE = 1e12  # and that scale stays within this factor of its first value
DOUBT = 0.1  # multipliers and slacks below this share of the epoch's movement count as zero

# By whether the objective is linear. Halpern's averaging allows the limits of `tuning.RELAXATION`.
PLAIN = {True: Relaxed(PAPC(), LINEAR_RELAXATION), False: Relaxed(PAPC(), RELAXATION)}
AVERAGED = {True: Relaxed(PAPC(), 2.0, halpern=True), False: Relaxed(PAPC(), 1.5, halpern=True)}


class _InMetric(Node):
    """The `f`, `K` and `h` of a program in the metrics `M` and `S⁻¹`, where `τ = σ = 1`.

    The variable is the move from `origin`, at which the gradient is exact. So the rounding in
    `M⁻¹` slows a run at worst, and never shifts its limit.
    """

    batch_fields = ("S", "y", "slope", "image", "box")

    def __init__(self, program: Program, metric: PrimalMetric, S: Tensor, origin: Pair) -> None:
        x, self.y = origin
        self.metric, self.S, self.h, self.image = metric, S, program.h, program.K(x)
        self.slope = metric.inverse(program.descent(x, program.K.adjoint(self.y)))
        self.box = program.box and tuple(S * (bound - self.image) for bound in program.box)

    def gradient(self, xi: Tensor) -> Tensor:
        return self.metric.gradient(xi, self.slope)

    def __call__(self, xi: Tensor) -> Tensor:
        return self.S * self.metric.image(xi)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.metric.pull(y - self.y)

    def prox_conjugate(self, v: Tensor, step: Tensor) -> Tensor:
        if self.box:
            return v - v.clamp(*self.box)
        return self.h.prox_conjugate(torch.addcmul(v, self.S, self.image), self.S)


class RowSteps(ScheduledSteps):
    """Adapts a dual step for each row, on an equilibrated quadratic `program` without `g`."""

    batch_fields = (*ScheduledSteps.batch_fields, "epoch", "dual_steps", "first_scale", "unit")

    def __init__(self, program: Program, start: Pair, components: Components, units: Units) -> None:
        (x, y), is_dense = start, program.is_dense
        self.program, self.unit = program, or_else(units.image, 1)
        shape = torch.ones_like(y[:1])
        is_factored = is_dense or program.saddle is not None
        if is_factored and program.box:
            shape = shape + (EQUALITY_BOOST - 1) * (program.box[0] == program.box[1])
        elif is_factored and program.cones:
            shape[:, : program.cones[0].zero] = EQUALITY_BOOST
        self.first_scale, rows, columns = _natural_steps(program, components, units)
        self.metric: PrimalMetric = _metric_for(program)
        shared = all(M is None or M.blocks == 1 for M in (program.K, program.P))
        if is_dense and shared and not _may_factor_each(x, y):
            rows, columns = torch.ones_like(rows), torch.ones_like(columns)
        if is_dense and shared and (columns == 1).all():
            shape = shape.amin(0, keepdim=True)
            self.metric = Diagonalised(program, shape)
        self.dual_steps = DualSteps(self.first_scale, shape.expand_as(y), rows, columns)
        self.metric, self.epoch = self.metric.at(self.dual_steps), Epoch.first(x, y)
        one = x.new_ones(1)
        method, unit_steps = PLAIN[program.P is None], {"tau": one, "sigma": one}
        super().__init__(method, self._in_metric(), (torch.zeros_like(x), y), [unit_steps])
        self.before = start

    @property
    def steps(self) -> Steps:
        scale = self.dual_steps.scale[:, 0]
        return {"tau": torch.ones_like(scale), "sigma": scale}

    @property
    def nominal_steps(self) -> Steps:
        scale = self.dual_steps.scale[:, 0]
        return {"tau": 1 / scale, "sigma": scale}

    def interval(self, done: int) -> int:
        return next((review - done for review in PLAIN_REVIEWS if review > done), 25)

    def review(self, residuals: Residuals) -> Review:
        move, y = self.iterate.point
        x = self.epoch.x + self.metric.point(move)
        return Review(x, y, residuals(x, y, self.nominal_steps))

    def ray(self, review: Review, done: int) -> Pair | None:
        return self._last_step() if done > PLAIN_REVIEWS[0] else None

    def adapt(self, review: Review, done: int) -> None:
        super().adapt(review, done)
        x, y, error, epoch = review.x, review.y, self._fixed_point_error(), self.epoch
        due = epoch.is_over(error, done, LONGEST_EPOCH if done > PLAIN_ITERATIONS else 0.0)
        affordable = self.program.is_dense and _may_factor_each(x, y)
        affordable = affordable or self.program.saddle is not None
        by_row = done >= PLAIN_ITERATIONS and affordable and y.numel() > 0
        by_row = by_row and self.program.box is not None
        refactors = by_row and isinstance(self.metric, Diagonalised)
        restarts = done <= PLAIN_ITERATIONS or any_lately("restart", due)
        due = (due | refactors) & restarts
        self.epoch = epoch.following(due, x, y, error, done)
        if not restarts:
            return
        old, new = self.dual_steps, self._suggested(review, epoch, by_row)
        changed = due & (by_row | ((new.scale / old.scale).log().abs()[:, 0] > WORTH_CHANGING))
        if maybe_any(changed):
            scale, shape = (choose(changed, *pair) for pair in zip(new[:2], old[:2], strict=True))
            self.dual_steps = old._replace(scale=scale, shape=shape)
            error = torch.where(changed, self._fixed_point_error(), self.epoch.error)
            self.epoch = self.epoch._replace(error=error)
            self.metric = (Factored(self.program) if refactors else self.metric).at(self.dual_steps)
        self.method = (AVERAGED if done >= PLAIN_ITERATIONS else PLAIN)[self.program.P is None]
        self.problem = self._in_metric()
        fresh = self.method.init(self.problem, torch.zeros_like(x), y, self.schedule[0])
        if maybe_any(~due):
            fresh = choose_tree(due, fresh, self.iterate.state)
        self.iterate = Iterate(fresh)

    def _in_metric(self) -> BoundProblem:
        origin = self.epoch.x, self.epoch.y
        # It has only the hooks that PAPC calls, so it is no real `Function` or `Operator`.
        terms: Any = _InMetric(self.program, self.metric, self.dual_steps.by_row, origin)
        return cast(BoundProblem, Terms(terms, self.program.g, terms, terms, None))

    def _last_step(self) -> Pair:
        (move, y), previous = self.iterate.point, self.iterate.state["relaxation"].previous
        return self.metric.point(move - previous["x"]), y - previous["y"]

    def _fixed_point_error(self) -> Tensor:
        """The length of the last step in the present metric, which decides on restarts."""
        (dx, dy), steps = self._last_step(), self.dual_steps
        root = (steps.scale * steps.shape).sqrt()
        return norm((dy / (root * steps.rows) + self.program.K(dx) * root) / self.unit)

    def _suggested(self, review: Review, epoch: Epoch, by_row: bool) -> DualSteps:
        """Move halfway, in the logarithm, to steps under which `Kx` and `y` travel equally far.

        By row, the step tends to multiplier over slack: large where active and small elsewhere.
        """
        box, steps = self.program.box, self.dual_steps
        before, image = self.program.K(epoch.x), self.program.K(review.x)
        if box:
            before, image = before.clamp(*box), image.clamp(*box)
        root, multiplier_unit = steps.shape.sqrt(), steps.rows * self.unit
        primal = norm((image - before) * root / self.unit)[:, None]
        dual = norm((review.y - epoch.y) / (root * multiplier_unit))[:, None]
        factor = (dual / primal / steps.scale).nan_to_num(1.0, 1e4).clamp(1e-2, 1e2)
        # While feasibility lags, never shrink the step: `x` would stray, and shrink it further.
        lags = review.errors.overall_primal > 0.5 * review.errors.overall_dual
        factor = torch.where(lags[:, None], factor.clamp(min=1), factor)
        scale = steps.scale * factor.sqrt()
        scale = scale.clamp(self.first_scale / RANGE, self.first_scale * RANGE)
        if not (by_row and box):
            return steps._replace(scale=scale)
        tiny = torch.finfo(image.dtype).tiny
        doubt = DOUBT * (primal + dual / scale) / image.shape[1] ** 0.5 + tiny
        slack = torch.minimum(image - box[0], box[1] - image) / self.unit
        wanted = (review.y.abs() / (scale * multiplier_unit) + doubt) / (slack + doubt)
        # The steps of slack rows would hold `x` back, if they followed a scale that grows.
        wanted = wanted.maximum((self.first_scale / scale).clamp(max=1) / SPREAD).clamp(max=SPREAD)
        wanted = torch.where(box[0] == box[1], wanted.clamp(min=EQUALITY_BOOST), wanted)
        return steps._replace(scale=scale, shape=(steps.shape * wanted).sqrt())


def _may_factor_each(x: Tensor, y: Tensor) -> bool:
    return x.numel() * (x.shape[1] + y.shape[1]) <= MOST_FACTORED


def _metric_for(program: Program) -> PrimalMetric:
    if program.is_dense:
        return Factored(program)
    return Gershgorin(program) if program.saddle is None else SparseFactored(program)


def _natural_steps(
    program: Program, components: Components, units: Units
) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's first scale, and the factors on it for each component's rows and columns."""
    force, size = units.force, units.size
    natural = or_else(ratio(force, size), or_else(force, 1) / or_else(size, 1))
    natural = components.quantile(natural, components.columns, 0.0)
    if program.P is not None:
        curved = components.quantile(program.P.diagonal(), components.columns, 0.0) > 0
        natural = torch.where(curved, 0.5, natural)
    scale = or_else(natural, 1).log().mean(1, keepdim=True).exp()
    factors = or_else(natural / scale, 1)
    factors = torch.where(factors.log().abs() > 2, factors, 1)
    return scale, factors[:, components.rows], factors[:, components.columns]
