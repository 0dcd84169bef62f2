"""What a problem gets: its method, metric, scaling, restarts and polishing."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch

from torchpd._core.batch import Pair, choose, widest
from torchpd._core.tracing import cheap_to_read
from torchpd._core.tree import Node, map_tensors
from torchpd._engine.active_system import Factors, with_inverse
from torchpd._engine.forbidding_costs import with_capped_costs
from torchpd._engine.instance import Instance
from torchpd._engine.loop import Answer, answer_at, converge
from torchpd._engine.metric_steering import MetricSteered
from torchpd._engine.parts import parts_of
from torchpd._engine.polishing import Polisher
from torchpd._engine.program import Program, as_program, as_quadratic_program, with_entries
from torchpd._engine.residuals import (
    ActiveSetResiduals,
    ProgramResiduals,
    Residuals,
    VectorResiduals,
)
from torchpd._engine.run import Settings, Solve
from torchpd._engine.scaling import equilibrated, evened
from torchpd._engine.steering import Balanced, Scheduled
from torchpd._engine.stepping import Iterate, Sum, part_of
from torchpd._engine.units import data_of, natural_rate, overall_units, units_by_part
from torchpd._problem import BoundProblem, Terms, bound
from torchpd._result import History, Status
from torchpd.methods._base import Method, Steps
from torchpd.methods._metrics import Scaling, by_entry
from torchpd.methods._registry import fitting_method
from torchpd.operators._entries import Dense, Diagonal, Sparse

# The spread of scales below which a problem is left as it is: when solved, and when unrolled.
WORTH_SCALING, WORTH_SCALING_UNROLLED = 10.0, 100.0
LARGEST_DENSIFIED = 1 << 23  # entries of P and K; beyond this, sparse programs stay sparse
MOST_COPIED = 1 << 26  # entries of the matrices that a batch may need beyond its own
SMALL, MOST_VARIABLES, MOST_ROWS = 512, 2048, 8192  # for a metric where the form is no plain QP


class Outcome(NamedTuple):
    """The `answer` for the plan's program in the variables `x/columns` and `y/rows`."""

    answer: Answer
    history: History | None = None
    scales: Pair | None = None  # rows, columns
    program: Program | None = None  # in those variables, without gradients
    factors: Factors | None = None


class Plan(Node):
    """A way to solve `problem` from `start`. Making one reads no values, and `run` may."""

    problem: Terms
    program: Program | None = None
    start: Pair
    is_exact = False  # whether the duals say exactly which rows of a quadratic program are active

    def with_entries(self) -> Self:
        """For a run to a tolerance, whose scaling and residuals use the entries of `K`."""
        return self

    def run(self, settings: Settings) -> Outcome:
        raise NotImplementedError

    def solved_problem(self, outcome: Outcome) -> Terms:
        """The terms that `outcome.answer` solves."""
        if outcome.scales is None or self.program is None:
            return self.problem
        return self.program.scaled(*outcome.scales, outcome.program)

    def nominal(self, answer: Answer) -> Answer:
        """`answer` with steps that suit `solved_problem` in the plain metric."""
        return answer

    def unscaled(self, outcome: Outcome) -> Answer:
        if outcome.scales is None:
            return outcome.answer
        (rows, columns), answer = outcome.scales, outcome.answer
        mean = answer.ergodic and (columns * answer.ergodic[0], rows * answer.ergodic[1])
        return answer._replace(x=columns * answer.x, y=rows * answer.y, ergodic=mean)

    def _with_least_squares(
        self, outcome: Outcome, settings: Settings, method: Method | None
    ) -> Outcome:
        """Where `Kx = b` has no solution, `x` should be least-squares in the rows as they came."""
        answer, problem = outcome.answer, self.problem
        infeasible = answer.status == int(Status.INFEASIBLE)
        if outcome.scales is None or problem.h.as_equality() is None or not infeasible.any():
            return outcome
        stated = bound(problem, *self.start)
        plan = MethodPlan(fitting_method(method, stated), stated, self.start, shape={})
        x = plan.run(dataclasses.replace(settings, progress=False)).answer.x
        return outcome._replace(
            answer=answer._replace(x=choose(infeasible, x / outcome.scales[1], answer.x))
        )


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
        return self._replace(
            program=as_program(with_entries(self.problem, self.start[0]), *self.start)
        )

    def unrolled(self, settings: Settings) -> Iterate:
        """The state after exactly `max_iter` iterations. Nothing is read back."""
        schedule = part_of(self.schedule, 0, settings.max_iter)
        state = self.method.init(self.problem, *self.start, schedule[0])
        first = Iterate(state, Sum.empty(*self.start) if settings.ergodic else None)
        return settings.backend.run(self.method, self.problem, first, schedule, settings.loop)

    def measured(self, iterate: Iterate, settings: Settings) -> Answer:
        """The answer of a run of fixed length."""
        (steps,) = part_of(self.schedule, settings.max_iter - 1, 1)
        residuals = residuals_of(self.problem, None, self.start, settings)
        residual = residuals(*iterate.point, steps).worst
        answer = answer_at(*iterate.point, residual, settings.tol, settings.max_iter, steps)
        return answer._replace(ergodic=None if iterate.ergodic is None else iterate.ergodic.mean())

    def run(self, settings: Settings) -> Outcome:
        problem, program, (x, y), found = self.problem, self.program, self.start, None
        if self.may_scale and program is not None:
            with torch.no_grad():
                found = evened(program, x, y, WORTH_SCALING, reads=True)
            if any((side != 1).any() for side in found):
                program, x, y = program.scaled(*found).ready(), x / found[1], y / found[0]
                problem = bound(program, x, y)
            elif settings.may_omit:
                found = None
        if self.shape is None:
            steering = Scheduled(self.method, problem, (x, y), self.schedule, settings.ergodic)
        else:
            rate = natural_rate(problem, x, y)
            steering = Balanced(self.method, problem, (x, y), rate, self.shape, settings.ergodic)
        run = Solve(steering, residuals_of(problem, program, (x, y), settings), settings)
        outcome = Outcome(*_converged(run), found)
        return self._with_least_squares(outcome, settings, self.method)


class MetricPlan(Plan):
    """Relaxed PAPC in a fitted metric, in double precision, with `g` as further rows."""

    program: Program

    def __init__(self, instance: Instance, program: Program) -> None:
        self.problem, self.start = instance.terms, (instance.x, instance.y)
        self.lifted = program.g if program.has_g else None
        self.program = program.with_g_as_rows(*self.start) if program.has_g else program
        self.is_exact = self.program.box is not None

    def run(self, settings: Settings) -> Outcome:
        # Operations are a quarter cheaper in inference mode, but a user's prox might keep a tensor.
        if not (self.is_exact and settings.may_omit) or torch.is_inference_mode_enabled():
            return self._run(settings)
        with torch.inference_mode():
            outcome = self._run(settings)
        # Autograd cannot save a tensor of that mode; it never meets the factors.
        copies = map_tensors(torch.clone, outcome._replace(program=None, factors=None))
        assert outcome.program is not None
        program = outcome.program.with_matrices(
            lambda M: map_tensors(torch.clone, M.with_values(M.values))
        )
        return copies._replace(program=program, factors=outcome.factors)

    def _run(self, settings: Settings) -> Outcome:
        program, (x, y) = self.program.with_matrices(lambda M: M.shared()), map(widest, self.start)
        if self.lifted is not None:
            y = torch.cat([y, torch.zeros_like(x)], 1)
        rows, columns = equilibrated(program, x, y)
        outcome = self._solved(program.scaled(rows, columns), (x / columns, y / rows), settings)
        scales = rows, columns
        if not settings.may_omit:  # every entry of a `vmap` must give the same shapes
            scales, outcome = (
                (rows.expand_as(y), columns.expand_as(x)),
                outcome._replace(program=None, factors=None),
            )
        return self._with_least_squares(outcome._replace(scales=scales), settings, None)

    def nominal(self, answer: Answer) -> Answer:
        sigma = answer.steps["sigma"]
        return answer._replace(steps={"tau": 1 / (1 + sigma), "sigma": sigma})

    def unscaled(self, outcome: Outcome) -> Answer:
        answer = super().unscaled(outcome)
        if self.lifted is None or outcome.scales is None:
            return answer
        # The rows that stand for `g` hold a copy of `x` that is exactly in its domain, and sparse.
        rows, m, dtype = outcome.scales[0], self.start[1].shape[1], self.start[0].dtype
        with torch.no_grad():
            x = answer.x.to(dtype)
            if not self.is_exact:
                step = 1 / (answer.steps["sigma"][:, None] * rows[:, m:].square())
                v, step = (answer.x + step * answer.y[:, m:]).to(dtype), step.to(dtype)
                x = self.lifted.prox(v, self.lifted._tied_step(step))
            x = self.lifted.project_domain(x).detach()
        return answer._replace(x=x + (answer.x - answer.x.detach()), y=answer.y[:, :m])

    def _solved(self, program: Program, start: Pair, settings: Settings) -> Outcome:
        (x, y), parts, outcomes = start, parts_of(program), []
        program = with_inverse(program).ready()
        data = data_of(program, x, y)
        units = units_by_part(program, parts, data, x)

        def solve(variant: Program) -> Answer:
            own_data = data if variant is program else data_of(variant, x, y)
            own = units if variant is program else units_by_part(variant, parts, own_data, x)
            arguments = variant, parts, own, own_data, x, settings.tol, settings.precision
            residuals = (ActiveSetResiduals if self.is_exact else ProgramResiduals)(*arguments)
            polisher = None
            if isinstance(residuals, ActiveSetResiduals) and program.is_dense:
                polisher = Polisher(residuals, start)
            steering = MetricSteered(variant, start, parts, own)
            run = Solve(steering, residuals, settings, polisher, takes_any_ray=self.is_exact)
            answer, history = _converged(run)
            outcomes.append(
                Outcome(
                    answer, history, None, program, run.polisher.factors if run.polisher else None
                )
            )
            return answer

        answer = with_capped_costs(solve, program, parts, units.size)
        outcome = outcomes[-1]
        if self.is_exact and (has_ray := answer.status == int(Status.UNBOUNDED)).any():
            # A ray proves nothing without a feasible point, which the program without costs finds.
            status = solve(program.with_cost(torch.zeros_like(x))).status
            status = torch.where(has_ray & (status != int(Status.CONVERGED)), status, answer.status)
            answer = answer._replace(status=status)
        return outcome._replace(answer=answer)


def metric_plan(instance: Instance) -> MetricPlan | None:
    """The plan for a quadratic objective and known entries, where its factors are worth their cost."""
    x, y = instance.x, instance.y
    found = as_quadratic_program(with_entries(instance.terms, x), x, y)
    if found is None:
        return None
    program, spoilt = found
    K, P, (m, n) = program.K, program.P, program.K.shape
    given = [M for M in (K, P) if isinstance(M, Dense) and M.values.numel()]
    copies = max(M.blocks for M in (K, P or K)) * n * (n + m)
    affordable = copies <= MOST_COPIED + 4 * sum(M.values.numel() for M in given)
    if not program.has_g and program.box is not None:
        is_separable = not given and not any(isinstance(M, Sparse) for M in (K, P))
        large = n * (n + m) > LARGEST_DENSIFIED or (is_separable and n > SMALL)
        is_dense = affordable and (not large or any(4 * M.shape[0] >= n for M in given))
        if not is_dense and (is_separable or (isinstance(K, Dense) and m > 0)):
            return None
    else:
        is_coupled = P is not None and not isinstance(P, Diagonal)
        is_dense = affordable and m <= MOST_ROWS and n <= (MOST_VARIABLES if is_coupled else SMALL)
        # A prox that is no projection onto a box is better taken directly, unless `P` is in the way.
        if not is_dense or (program.has_g and program.g.as_box() is None and not is_coupled):
            return None
    instance.spoilt = instance.spoilt | spoilt
    return MetricPlan(
        instance, program.with_matrices(lambda M: Dense(M.dense()) if is_dense else M)
    )


def fitted_method(
    instance: Instance, method: Method | None, evens: bool
) -> tuple[Method, BoundProblem, bool]:
    """The method to use and its problem, and whether `instance` moved into the method's own metric.

    With `evens`, a matrix whose rows or variables differ widely in size is scaled first, in a
    fixed number of differentiable passes.
    """
    problem = bound(instance.terms, instance.x, instance.y)
    method = fitting_method(method, problem)
    scaling = method._scaling(problem, instance.x, instance.y)
    if scaling is not None:
        instance.rescale(scaling, scaling.apply(problem, instance.x, instance.y))
    elif not (evens and _evened(instance)):
        return method, problem, False
    return method, bound(instance.terms, instance.x, instance.y), scaling is not None


def _evened(instance: Instance) -> bool:
    x, y = instance.x, instance.y
    program = as_program(instance.terms, x, y)
    if program is None or any(isinstance(M, Sparse) for M in (program.K, program.P)):
        return False
    rows, columns = evened(program, x, y, WORTH_SCALING_UNROLLED, reads=False)
    if cheap_to_read(x) and (rows == 1).all() and (columns == 1).all():
        return False
    scaled = program.scaled(rows, columns), x / columns, y / rows
    instance.rescale(Scaling(by_entry(columns), by_entry(rows)), scaled)
    return True


@torch.no_grad()
def residuals_of(
    problem: BoundProblem, program: Program | None, start: Pair, settings: Settings
) -> Residuals:
    data, x = data_of(problem, *start), start[0].detach()
    limits = settings.tol, settings.precision
    if program is None:
        kind = VectorResiduals if x.ndim == 2 and x.shape[1] <= SMALL else Residuals
        return kind(problem, overall_units(problem, data, *start), data, x, *limits)
    parts = parts_of(program)
    return ProgramResiduals(
        program, parts, units_by_part(program, parts, data, x), data, x, *limits
    )


def _converged(run: Solve) -> tuple[Answer, History | None]:
    s = run.settings
    return converge(run, s.max_iter, s.progress, s.history, s.stops)
