"""The plan for a quadratic objective and an operator with known entries."""

import torch

from torchpd._core.batch import Pair
from torchpd._core.devices import has_float64, widest
from torchpd._core.linalg import LinearFunction
from torchpd._core.tree import map_tensors, merged, subset
from torchpd._engine.autodiff.saddle_point import SaddlePoint
from torchpd._engine.instance import Instance
from torchpd._engine.loop import Answer
from torchpd._engine.method_plan import with_least_squares
from torchpd._engine.method_solver import MethodSolver, Settings, confirm_unbounded
from torchpd._engine.plan import Outcome, Plan
from torchpd._engine.programs.active_system import with_inverse
from torchpd._engine.programs.backend import ProgramBackend
from torchpd._engine.programs.components import Components, components_of
from torchpd._engine.programs.exactness import ROUNDING, rounding_residual
from torchpd._engine.programs.fallback import WithFallback
from torchpd._engine.programs.gradients import ActiveSet, ConeProgram
from torchpd._engine.programs.large_costs import with_capped_costs
from torchpd._engine.programs.polishing import Polisher
from torchpd._engine.programs.program import Program, as_quadratic_program
from torchpd._engine.programs.residuals import ActiveSetResiduals, ProgramResiduals
from torchpd._engine.programs.scaling import equilibrated
from torchpd._engine.programs.step_policy import RowSteps
from torchpd._engine.programs.storage import with_storage
from torchpd._engine.programs.tuning import PLAIN_ITERATIONS
from torchpd._engine.units import Units, data_of, units_by_component
from torchpd._result import Status
from torchpd.functions._combinations import Shifted
from torchpd.operators._entries import Entries


class ProgramPlan(Plan):
    """Relaxed PAPC in a fitted metric, in double precision, with `g` as further rows."""

    program: Program

    def __init__(
        self, instance: Instance, program: Program, is_dense: bool, backend: ProgramBackend
    ) -> None:
        self.is_dense, self.backend = is_dense, backend
        self.problem, self.start = instance.terms, (instance.x, instance.y)
        self.lifted = program.g if program.has_g else None  # the `g` that became rows
        program = program.with_g_as_rows(*self.start) if program.has_g else program
        self.program = program._replace(precision=instance.precision)

    def run(self, settings: Settings) -> Outcome:
        program, (x, y) = self.program, map(widest, self.start)
        if len(x) > 1:
            program = program.with_matrices(lambda matrix: matrix.shared())
        program = program.densified() if self.is_dense else program
        start = x, y if self.lifted is None else torch.cat([y, torch.zeros_like(x)], 1)
        early, solve_active = self._proposed(program, start, settings)
        if early is not None and not early.status.any():
            return Outcome(early, program=program, solve_active=solve_active)
        # Operations are a quarter cheaper in inference mode, but a user's prox might keep a tensor.
        is_own = program.box or (program.cones and self.lifted is None)
        is_ordinary = settings.dynamic_shapes and type(x) is torch.Tensor
        if not (is_own and is_ordinary) or torch.is_inference_mode_enabled():
            return self._outcome(program, start, early, settings)
        with torch.inference_mode():
            outcome = self._outcome(program, start, early, settings)
        # Autograd cannot save inference tensors, so copy all but the factors, which it never sees.
        assert outcome.program is not None
        program = outcome.program.with_matrices(_cloned)
        if outcome.factors is not None:
            outcome.factors.program = program  # so that the original matrices are freed
        return map_tensors(torch.clone, outcome._replace(program=None))._replace(program=program)

    def _proposed(
        self, program: Program, start: Pair, settings: Settings
    ) -> tuple[Answer, LinearFunction] | tuple[None, None]:
        """The backend's proposal, if it makes one. Only a point that is exact has converged."""
        is_watched = settings.history or settings.progress or not settings.dynamic_shapes
        fits = self.is_dense and program.box and program.P and program.has_factors(len(start[0]))
        if is_watched or settings.max_iter < PLAIN_ITERATIONS or not fits:
            return None, None
        if (proposal := self.backend.propose(program, start)) is None:
            return None, None
        x, y, iterations, scale, solve_active = proposal
        residual = rounding_residual(program, x, y)
        is_exact = (residual <= min(settings.tol, ROUNDING)) & (iterations > 0)
        status = torch.where(is_exact, int(Status.CONVERGED), int(Status.MAX_ITER))
        steps = {"tau": torch.ones_like(scale), "sigma": scale}
        return Answer(x, y, residual, status, iterations, steps), solve_active

    def _outcome(
        self, program: Program, start: Pair, early: Answer | None, settings: Settings
    ) -> Outcome:
        """Solve the samples for which the `early` answer has not converged."""
        (x, y), (rows, columns) = start, equilibrated(program, *start)
        program, start = program.scaled(rows, columns), (x / columns, y / rows)
        if early is not None and len(rest := early.status.nonzero()[:, 0]) < len(x):
            early = early._replace(x=early.x / columns, y=early.y / rows)
            start = start[0][rest], start[1][rest]
            late = _solved(subset(program, rest), start, settings, self.backend).answer
            answer = merged(lambda whole, some: whole.index_copy(0, rest, some), early, late)
            outcome = Outcome(answer, program=program)
        else:
            outcome = _solved(program, start, settings, self.backend)
        if not settings.dynamic_shapes:
            outcome = outcome._replace(program=None, factors=None)
            rows, columns = rows.expand_as(y), columns.expand_as(x)
        return with_least_squares(self, outcome._replace(scales=(rows, columns)), settings, None)

    def differentiable(self, outcome: Outcome, settings: Settings, one_step: bool) -> Answer:
        program, answer, limits = self.program, outcome.answer, (settings.tol, settings.max_iter)
        if outcome.scales is not None:
            program = program.scaled(*outcome.scales, outcome.program)
        if program.box is not None:
            return ActiveSet(program, outcome, *limits).differentiable(answer)
        if (outcome.program or program).has_factors(len(answer.x)):
            return ConeProgram(program, outcome, *limits).differentiable(answer)
        # The run's `τ = 1` is in its own metric. These steps suit the Euclidean one.
        sigma = answer.steps["sigma"]
        plain = answer._replace(steps={"tau": 1 / (1 + sigma), "sigma": sigma})
        return SaddlePoint(program, plain, *limits).differentiable(answer)

    def unscaled(self, outcome: Outcome) -> Answer:
        answer = super().unscaled(outcome)
        if self.lifted is None:
            return answer
        # The rows that stand for `g` hold a copy of `x` that is exactly in its domain, and sparse.
        m, dtype = self.start[1].shape[1], self.start[0].dtype
        with torch.no_grad():
            x = answer.x.to(dtype)
            if self.program.box is None and outcome.scales is not None:
                rows = outcome.scales[0]
                step = 1 / (answer.steps["sigma"][:, None] * rows[:, m:].square())
                v, step = (answer.x + step * answer.y[:, m:]).to(dtype), step.to(dtype)
                x = self.lifted.prox(v, self.lifted._tied_step(step))
            x = self.lifted.project_domain(x).detach()
        return answer._replace(x=x + (answer.x - answer.x.detach()), y=answer.y[:, :m])


def _cloned(matrix: Entries) -> Entries:
    return map_tensors(torch.clone, matrix.with_values(matrix.values))


def _solved(program: Program, start: Pair, settings: Settings, backend: ProgramBackend) -> Outcome:
    """Solve an equilibrated `program` without `g`, capping huge costs and confirming rays."""
    components, outcomes = components_of(program), []
    program = (with_inverse(program) if program.cones is None else program).ready()
    units = units_by_component(program, components, data_of(program, *start), start[0])

    def solve(variant: Program) -> Answer:
        known = units if variant is program else None
        outcomes.append(_run(variant, components, known, start, settings, backend))
        return outcomes[-1].answer

    answer, outcome = with_capped_costs(solve, program, components, units.size), outcomes[-1]
    if program.box or program.cones:
        answer = confirm_unbounded(
            answer, lambda: solve(program.with_cost(torch.zeros_like(start[0])))
        )
    return outcome._replace(answer=answer)


def _run(
    program: Program,
    components: Components,
    units: Units | None,
    start: Pair,
    settings: Settings,
    backend: ProgramBackend,
) -> Outcome:
    x, data = start[0], data_of(program, *start)
    units = units or units_by_component(program, components, data, x)
    policy = RowSteps(program, start, components, units)
    if program.box and program.P is None:
        program = program._replace(stiffness=policy.dual_steps.stiffness)
    kind = ActiveSetResiduals if program.box else ProgramResiduals
    residuals = kind(program, components, units, data, x, settings.tol, settings.precision)
    has_factors = program.has_factors(len(x))
    polisher = Polisher(residuals, start, settings.deadline) if has_factors else None
    solver = WithFallback if program.cones and backend.interior_point else MethodSolver
    is_conic = bool(program.box or program.cones)
    run = solver(policy, residuals, settings, polisher, accepts_any_ray=is_conic)
    run = run._replace(interior_point=backend.interior_point)
    return Outcome(*run.solve(), None, program, run.polisher.factors if run.polisher else None)


def program_plan(instance: Instance, backend: ProgramBackend) -> ProgramPlan | None:
    """The plan, where it fits and its factors are worth their cost."""
    x, y = instance.x, instance.y
    if not has_float64(x.device) or (found := as_quadratic_program(instance.terms, x, y)) is None:
        return None
    program, spoilt = found
    if (cones := program.cones) is not None:
        program = program._replace(h=Shifted(backend.cones(cones[0]), cones[1]))
    if (layout := with_storage(program, x, backend)) is None:
        return None
    instance.spoilt = instance.spoilt | spoilt
    return ProgramPlan(instance, *layout, backend)
