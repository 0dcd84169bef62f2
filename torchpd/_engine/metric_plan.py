"""The plan for a quadratic objective and an operator with known entries."""

import torch

from torchpd._core.batch import Pair
from torchpd._core.devices import has_float64, widest
from torchpd._core.tree import map_tensors
from torchpd._engine.active_system import with_inverse
from torchpd._engine.forbidding_costs import with_capped_costs
from torchpd._engine.instance import Instance
from torchpd._engine.loop import Answer
from torchpd._engine.method_plan import with_least_squares
from torchpd._engine.metric_steering import MetricSteered
from torchpd._engine.parts import Parts, parts_of
from torchpd._engine.plan import Outcome, Plan
from torchpd._engine.polishing import Polisher
from torchpd._engine.program import Program, as_quadratic_program, with_entries
from torchpd._engine.residuals import (
    ActiveSetResiduals,
    ProgramResiduals,
)
from torchpd._engine.run import Settings, Solve, if_feasible
from torchpd._engine.scaling import equilibrated
from torchpd._engine.units import Units, data_of, units_by_part
from torchpd.operators._entries import Dense, Diagonal, Entries, Sparse

LARGEST_DENSIFIED = 1 << 23  # entries of P and K; beyond this, sparse programs stay sparse
MOST_COPIED = 1 << 26  # entries of the matrices that a batch may need beyond its own
SMALL, MOST_VARIABLES, MOST_ROWS = 512, 2048, 8192  # for a metric where the form is no plain QP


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
        is_ordinary = settings.may_omit and type(self.start[0]) is torch.Tensor
        if not (self.is_exact and is_ordinary) or torch.is_inference_mode_enabled():
            return self._outcome(settings)
        with torch.inference_mode():
            outcome = self._outcome(settings)
        # Autograd cannot save a tensor of that mode; it never meets the factors.
        copies = map_tensors(torch.clone, outcome._replace(program=None, factors=None))
        assert outcome.program is not None
        program = outcome.program.with_matrices(_cloned)
        return copies._replace(program=program, factors=outcome.factors)

    def _outcome(self, settings: Settings) -> Outcome:
        program, (x, y) = self.program, map(widest, self.start)
        if program.is_dense:
            program = program.with_matrices(lambda matrix: matrix.shared())
        if self.lifted is not None:
            y = torch.cat([y, torch.zeros_like(x)], 1)
        rows, columns = equilibrated(program, x, y)
        outcome = _solved(program.scaled(rows, columns), (x / columns, y / rows), settings)
        if not settings.may_omit:
            outcome = outcome._replace(program=None, factors=None)
            if program.is_dense:
                rows, columns = rows.expand_as(y), columns.expand_as(x)
        return with_least_squares(self, outcome._replace(scales=(rows, columns)), settings, None)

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


def _cloned(matrix: Entries) -> Entries:
    return map_tensors(torch.clone, matrix.with_values(matrix.values))


def _solved(program: Program, start: Pair, settings: Settings) -> Outcome:
    """For an equilibrated `program` without `g`."""
    parts, outcomes = parts_of(program), []
    program = with_inverse(program).ready()
    units = units_by_part(program, parts, data_of(program, *start), start[0])

    def solve(variant: Program) -> Answer:
        outcomes.append(
            _run(variant, parts, units if variant is program else None, start, settings)
        )
        return outcomes[-1].answer

    answer, outcome = with_capped_costs(solve, program, parts, units.size), outcomes[-1]
    if program.box:
        answer = if_feasible(answer, lambda: solve(program.with_cost(torch.zeros_like(start[0]))))
    return outcome._replace(answer=answer)


def _run(
    program: Program, parts: Parts, units: Units | None, start: Pair, settings: Settings
) -> Outcome:
    x, data = start[0], data_of(program, *start)
    units = units or units_by_part(program, parts, data, x)
    steering = MetricSteered(program, start, parts, units)
    arguments = parts, units, data, x, settings.tol, settings.precision
    if program.box is None:
        return Outcome(
            *Solve(steering, ProgramResiduals(program, *arguments), settings).to_the_end()
        )
    if program.P is None:
        program = program._replace(stiffness=steering.dual_steps.stiffness)
    residuals = ActiveSetResiduals(program, *arguments)
    polisher = Polisher(residuals, start) if program.is_dense else None
    run = Solve(steering, residuals, settings, polisher, takes_any_ray=True)
    return Outcome(*run.to_the_end(), None, program, run.polisher.factors if run.polisher else None)


def metric_plan(instance: Instance) -> MetricPlan | None:
    """The plan, where it fits and its factors are worth their cost."""
    x, y = instance.x, instance.y
    if not has_float64(x.device):
        return None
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
        # A prox other than a box's is better taken directly, unless `P` is in the way.
        if not is_dense or (program.has_g and program.g.as_box() is None and not is_coupled):
            return None
    instance.spoilt = instance.spoilt | spoilt
    dense = program.with_matrices(lambda matrix: Dense(matrix.dense())) if is_dense else program
    return MetricPlan(instance, dense)
