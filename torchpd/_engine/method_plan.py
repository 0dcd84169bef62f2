"""The plan that runs any method on any problem that it fits."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import torch

from torchpd._core.batch import Pair, choose
from torchpd._core.tracing import cheap_to_read
from torchpd._engine.divergence import (
    EARLY,
    divergence_limit,
    has_unknown_prox,
    warn_of_divergence,
    with_divergence,
)
from torchpd._engine.instance import Instance
from torchpd._engine.loop import Answer, answer_at
from torchpd._engine.method_solver import MethodSolver, Settings, confirm_unbounded
from torchpd._engine.plan import Outcome, Plan
from torchpd._engine.programs.components import components_of
from torchpd._engine.programs.program import Program, as_program, with_entries
from torchpd._engine.programs.residuals import ProgramResiduals
from torchpd._engine.programs.scaling import equilibrated, equilibrated_if_uneven, spread_of
from torchpd._engine.residuals import Residuals, VectorResiduals
from torchpd._engine.step_policies import AdaptiveSteps, ScheduledSteps
from torchpd._engine.stepping import Iterate, Job, Sum, part_of
from torchpd._engine.units import (
    data_of,
    natural_rate,
    overall_units,
    units_by_component,
    with_units_of,
)
from torchpd._problem import BoundProblem, bound
from torchpd._result import History, Status
from torchpd.methods._base import Method, Steps
from torchpd.methods._metrics import Scaling, by_entry
from torchpd.methods._registry import fitting_method
from torchpd.operators._entries import Sparse

# Tuned: the spread of scales below which a problem is left as it is, when solved and when unrolled.
WORTH_SCALING, WORTH_SCALING_UNROLLED = 10.0, 100.0
# Tuned: below this spread an unrolled problem also keeps the units of its own terms. Learned steps
# are stored in those units, so it cannot change.
EVEN_SPREAD = WORTH_SCALING_UNROLLED / 3
LIMIT = "divergence limit"  # its key in the last state of a run of fixed length
LONGEST_VECTOR = 512  # tuned: without entries, a longer one is judged as an image is


class MethodPlan(Plan):
    """`method` on a `schedule`, or else on balanced steps with the other parameters in `shape`."""

    problem: BoundProblem

    def __init__(
        self,
        method: Method,
        problem: BoundProblem,
        start: Pair,
        schedule: Sequence[Steps] = (),
        shape: Steps | None = None,
        may_scale: bool = False,
    ) -> None:
        self.method, self.problem, self.start = method, problem, start
        self.schedule, self.shape, self.may_scale = list(schedule), shape, may_scale

    def with_entries(self) -> Self:
        terms = with_entries(self.problem, self.start[0])
        return self._replace(program=as_program(terms, *self.start))

    def unrolled(self, settings: Settings) -> Iterate:
        """The state after exactly `max_iter` iterations. Only a user's prox makes it read back."""
        schedule = part_of(self.schedule, 0, settings.max_iter)
        state = self.method.init(self.problem, *self.start, schedule[0])
        first = Iterate(state, Sum.empty(*self.start) if settings.ergodic else None)
        job = Job(self.method, self.problem, first, schedule, settings.loop)
        if len(schedule) <= EARLY or not has_unknown_prox(self.problem):
            return settings.backend.run(job)
        early = settings.backend.run(job._replace(schedule=schedule[:EARLY]))
        limit = divergence_limit(data_of(self.problem, *self.start), self.start[0], early.point[0])
        last = settings.backend.run(job._replace(iterate=early, schedule=schedule[EARLY:]))
        warn_of_divergence(last.point[0], limit)
        return last._replace(state=last.state | {LIMIT: limit})

    def measured(self, iterate: Iterate, settings: Settings) -> Answer:
        """The answer of a run of fixed length."""
        (steps,) = part_of(self.schedule, settings.max_iter - 1, 1)
        residuals = residuals_of(self.problem, None, self.start, settings)
        residual = residuals(*iterate.point, steps).worst
        answer = answer_at(*iterate.point, residual, settings.tol, settings.max_iter, steps)
        if LIMIT in iterate.state:
            answer = with_divergence(answer, iterate.state[LIMIT])
        return answer._replace(ergodic=None if iterate.ergodic is None else iterate.ergodic.mean())

    def run(self, settings: Settings) -> Outcome:
        problem, program, (x, y), found = self.problem, self.program, self.start, None
        if self.may_scale and program is not None:
            with torch.no_grad():
                found = equilibrated_if_uneven(program, x, y, WORTH_SCALING, reads=True)
            if any((side != 1).any() for side in found):
                program, x, y = program.scaled(*found).ready(), x / found[1], y / found[0]
                problem = bound(program, x, y)
            elif settings.dynamic_shapes:
                found = None
        answer, history = self._solved(problem, program, (x, y), settings)
        if program is not None and _accepts_any_ray(program):
            answer = confirm_unbounded(answer, lambda: self._costless(program, (x, y), settings))
        return with_least_squares(self, Outcome(answer, history, found), settings, self.method)

    def _costless(self, program: Program, start: Pair, settings: Settings) -> Answer:
        program = program.with_cost(torch.zeros_like(start[0]))
        return self._solved(bound(program, *start), program, start, settings)[0]

    def _solved(
        self, problem: BoundProblem, program: Program | None, start: Pair, settings: Settings
    ) -> tuple[Answer, History | None]:
        if self.shape is None:
            policy = ScheduledSteps(self.method, problem, start, self.schedule, settings.ergodic)
        else:
            rate = natural_rate(problem, *start)
            policy = AdaptiveSteps(self.method, problem, start, rate, self.shape, settings.ergodic)
        residuals = residuals_of(problem, program, start, settings)
        accepts_any_ray = program is not None and _accepts_any_ray(program)
        return MethodSolver(policy, residuals, settings, accepts_any_ray=accepts_any_ray).solve()


def _accepts_any_ray(program: Program) -> bool:
    """Some methods follow a ray a little outside the constraints, and never look feasible."""
    return bool(program.objective and program.box and not program.has_g)


def with_least_squares(
    plan: Plan, outcome: Outcome, settings: Settings, method: Method | None
) -> Outcome:
    """Where `Kx = b` has no solution, `x` should be least-squares in the rows as they came."""
    answer, scales = outcome.answer, outcome.scales
    infeasible = answer.status == int(Status.INFEASIBLE)
    if scales is None or plan.problem.h.as_equality() is None or not infeasible.any():
        return outcome
    stated = bound(plan.problem, *plan.start)
    unscaled = MethodPlan(fitting_method(method, stated), stated, plan.start, shape={})
    x = unscaled.run(dataclasses.replace(settings, progress=False)).answer.x / scales[1]
    return outcome._replace(answer=answer._replace(x=choose(infeasible, x, answer.x)))


def fitted_method(
    instance: Instance, method: Method | None, equilibrates: bool
) -> tuple[Method, BoundProblem, bool]:
    """The method to use and its problem, and whether `instance` moved into the method's own metric.

    With `equilibrates`, a matrix whose rows or variables differ widely in size is scaled first,
    in a fixed number of differentiable passes.
    """
    problem = bound(instance.terms, instance.x, instance.y)
    method = fitting_method(method, problem)
    scaling = method._scaling(problem, instance.x, instance.y)
    if scaling is None:
        return (
            method,
            _equilibrated_if_uneven(instance, problem) if equilibrates else problem,
            False,
        )
    instance.rescale(scaling, scaling.apply(problem, instance.x, instance.y))
    return method, bound(*instance.inputs), True


def _equilibrated_if_uneven(instance: Instance, stated: BoundProblem) -> BoundProblem:
    """An even sample runs as `stated`, whatever the others do and whether or not it can be read."""
    x, y = instance.x, instance.y
    program = as_program(instance.terms, x, y)
    if program is None or any(isinstance(M, Sparse) for M in (program.K, program.P)):
        return stated
    if cheap_to_read(x):
        with torch.no_grad():
            if not (spread_of(*equilibrated(program, x, y, reads=False)) > EVEN_SPREAD).any():
                return stated
    scales = equilibrated_if_uneven(program, x, y, EVEN_SPREAD, reads=False)
    spread = spread_of(*scales)  # 1 for the even samples
    rows, columns = (choose(spread > WORTH_SCALING_UNROLLED, side, 1.0) for side in scales)
    scaled = program.scaled(rows, columns), x / columns, y / rows
    instance.rescale(Scaling(by_entry(columns), by_entry(rows)), scaled)
    return with_units_of(stated, (x, y), spread == 1, bound(*scaled), scaled[1:])


@torch.no_grad()
def residuals_of(
    problem: BoundProblem, program: Program | None, start: Pair, settings: Settings
) -> Residuals:
    data, x = data_of(problem, *start), start[0].detach()
    limits = settings.tol, settings.precision
    if program is None:
        kind = VectorResiduals if x.ndim == 2 and x.shape[1] <= LONGEST_VECTOR else Residuals
        return kind(problem, overall_units(problem, data, *start), data, x, *limits)
    components = components_of(program)
    return ProgramResiduals(
        program, components, units_by_component(program, components, data, x), data, x, *limits
    )
