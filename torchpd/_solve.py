"""`solve`, and the driver that it shares with the layers."""

import dataclasses
import functools
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch

from torchpd._backends.selection import BACKENDS, backend_for, program_backend_for
from torchpd._core.checks import check_choice, check_count
from torchpd._core.ranks import ranks_of
from torchpd._core.tracing import plain, refuse_export, untraced, without_autocast
from torchpd._core.vmap import opaque
from torchpd._engine.autodiff.edits import may_capture
from torchpd._engine.autodiff.unrolled import Checkpointed
from torchpd._engine.instance import Instance
from torchpd._engine.loop import default_tolerance
from torchpd._engine.method_plan import MethodPlan, fitted_method
from torchpd._engine.method_solver import Settings
from torchpd._engine.plan import Outcome, Plan
from torchpd._engine.preconditioning import METRICS, Preconditioned, preconditioning
from torchpd._engine.programs.plan import program_plan
from torchpd._engine.stepping import Backend, Eager, Loop, in_turn
from torchpd._engine.units import natural_rate
from torchpd._problem import Problem
from torchpd._result import Result, Status
from torchpd.methods._base import Method
from torchpd.methods._registry import as_method
from torchpd.methods._steps import completed, plain_rate, positive_norm, positive_numbers
from torchpd.operators._matrix import MOST_PROBED_COLUMNS

UNROLLED = ("unroll", "checkpoint")
BACKWARDS = (*UNROLLED, "implicit", "one-step")


def solve(
    problem: Problem,
    x0: Any,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int = 10_000,
    backward: str = "implicit",
    steps: Mapping[str, Any] | None = None,
    dual0: Any = None,
    *,
    backend: str = "auto",
    ergodic: bool = False,
    history: bool = False,
    progress: bool = False,
    metric: str = "auto",
    time_limit: float | None = None,
) -> Result:
    """Minimise `f(x) + g(x) + (h □ l)(Kx)` for each sample of a batch, differentiably.

    Unless `steps` fixes `tau` or `sigma`, a solve to a tolerance scales the problem, balances the
    two stepsizes and restarts. It stays inside the method's region throughout.

    Args:
        problem: The terms to minimise.
        x0: The start, `(B, ...)` or a tuple of such tensors. It gives the shape, dtype and device.
        method: A `Method` or its name. "auto" picks one that fits the problem.
        tol: A sample stops when the relative KKT residual of its rows and variables is at most
            this: by default 1e-5 in single and 1e-7 in double precision. With 0, exactly `max_iter`
            iterations run on constant steps.
        max_iter: The most iterations that a sample may take.
        backward: "implicit" differentiates the solution, and "one-step" one iteration from it.
            "unroll" differentiates all iterations, and "checkpoint" does so in less memory.
        steps: Fixed values for any of "tau", "sigma" and the method's other parameters, as numbers
            or `(B,)`. Values outside the region raise `StepsizeError`.
        dual0: The dual start. An earlier result's `x` and `dual` make a warm start.
        backend: "auto", "eager" for torch operations alone, or "compile" for `torch.compile`.
        ergodic: Whether the result also holds the mean of the iterates.
        history: Whether the result also holds the residual at each stopping test.
        progress: Whether to show the progress of the solve.
        metric: "auto" fits a metric to a problem with a data term through an operator, unless
            `steps` without a "rho" are given. "identity" does not.
        time_limit: Seconds for the whole batch. The first stopping test after them ends the solve,
            and the samples that still run are `TIME_LIMIT`. The backward pass is not limited.

    Returns:
        The solution, its dual, and the status of each sample.

    Example:
        >>> y = torch.tensor([[0.9, 0.5, -1.0]])
        >>> result = solve(Problem(f=SquaredL2(y), g=Simplex()), torch.zeros(1, 3))
        >>> result.x.round(decimals=3), result.converged
        (tensor([[0.7000, 0.3000, 0.0000]]), tensor([True]))
    """
    check_choice("backend", backend, BACKENDS)
    check_choice("metric", metric, METRICS)
    options = Options(
        tol, max_iter, backward, backend_for(backend), ergodic, history, progress, backend
    )
    if time_limit is not None:
        options = dataclasses.replace(options, deadline=deadline_after(time_limit))
    chosen = as_method(method)
    if not isinstance(steps, Mapping | None):
        raise TypeError(f'steps must be a mapping such as {{"tau": 0.1}}, got {steps!r}')
    given = dict(steps or {})
    block_steps = None
    if isinstance(given.get("tau"), tuple | list):
        block_steps, given["tau"] = positive_numbers(given["tau"]), 1.0

    with without_autocast(x0):
        is_free = chosen is None and tol != 0 and not given
        fitted = functools.partial(Instance, problem, x0, dual0, block_steps, as_vectors=is_free)
        instance = fitted()
        # Steps with a relaxation are those of an earlier result in the metric.
        may_fit = metric == "auto" and (not given or "rho" in given)
        patience = (None if given else _patience(instance, options, is_free)) if may_fit else 0
        if patience != 0 and (plan := _plan_in_metric(instance, chosen, options, given)):
            if patience is None:
                return drive(instance, plan, options)
            result = drive(instance, plan, dataclasses.replace(options, max_iter=patience))
            if not (result.status == int(Status.MAX_ITER)).any():
                return result
            instance = fitted()
        return drive(instance, plan_for(instance, options, chosen, given), options)


@dataclass(frozen=True)
class Options:
    """How to run and differentiate. `tol` is None for the dtype's default, and 0 for none."""

    tol: float | None
    max_iter: int
    backward: str
    backend: Backend = dataclasses.field(default_factory=Eager)
    ergodic: bool = False
    history: bool = False
    progress: bool = False
    program_backend: str = "auto"
    deadline: float = math.inf  # on the clock `time.monotonic`

    def __post_init__(self) -> None:
        check_tolerance(self.tol)
        check_count("max_iter", self.max_iter)
        check_choice("backward", self.backward, BACKWARDS)
        if self.tol == 0 and self.deadline < math.inf:
            raise ValueError("time_limit needs a positive tol: tol=0 runs exactly max_iter steps")
        if not self.is_fixed_length:
            refuse_export()

    @property
    def is_fixed_length(self) -> bool:
        return self.tol == 0 and not (self.history or self.progress)

    def settings(self, instance: Instance) -> Settings:
        if self.deadline < math.inf and ranks_of(instance.terms) is not None:
            raise ValueError(
                "time_limit would stop the ranks of a Sharded operator at different iterations; "
                "use max_iter"
            )
        return Settings(
            self.tol or default_tolerance(instance.x.dtype),
            self.max_iter,
            instance.precision,
            self.backend,
            self._loop(instance),
            stops=self.tol != 0,
            ergodic=self.ergodic,
            history=self.history,
            progress=self.progress,
            dynamic_shapes=plain(instance.x),
            deadline=self.deadline,
        )

    def _loop(self, instance: Instance) -> Loop:
        if self.backward != "checkpoint":
            return in_turn
        # Looking for captured tensors would make the compiler build each graph twice.
        looks = may_capture(instance.terms) and not self.backend.compiles
        return Checkpointed(instance.inputs, looks, in_segments=self.is_fixed_length)


def check_tolerance(tol: float | None) -> float | None:
    if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be a non-negative number or None, got {tol!r}")
    return None if tol is None else float(tol)


def check_time_limit(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, Real) and float(seconds) > 0):
        raise ValueError(
            f"time_limit must be a positive number of seconds or None, got {seconds!r}"
        )
    return None if seconds is None else float(seconds)


def deadline_after(seconds: float | None) -> float:
    seconds = check_time_limit(seconds)
    return math.inf if seconds is None else time.monotonic() + seconds


def plan_for(
    instance: Instance, options: Options, method: Method | None, given: Mapping[str, Any]
) -> Plan:
    """`method`, or else the best plan that fits, with the steps that are `given`."""
    is_open, stops = not {"tau", "sigma"} & set(given), options.tol != 0
    is_free = method is None and stops and not (given or options.ergodic)
    is_free = is_free and options.backward == "implicit"
    if is_free and (plan := untraced(_program_plan, instance, options)):
        return plan
    method, problem, has_metric = fitted_method(
        instance, method, equilibrates=is_open and not stops
    )
    start, rate = (instance.x, instance.y), positive_norm(problem)
    if "tau" not in given and not (is_open and stops):
        rate = plain_rate(problem, natural_rate(problem, *start))
    method, first = method._given(given), completed(method, problem, given, instance.x, rate)
    if not (is_open and stops):
        return MethodPlan(method, problem, start, [first])
    shape = {name: first[name] for name in given}
    return MethodPlan(method, problem, start, shape=shape, may_scale=not has_metric)


def _program_plan(instance: Instance, options: Options) -> Plan | None:
    return program_plan(instance, program_backend_for(options.program_backend, instance.x))


def _patience(instance: Instance, options: Options, is_free: bool) -> int | None:
    """The iterations that a metric gets before the solve starts again without it, or None for all.

    The metric for vectors moves the data term into the dual, where an exact fit never meets `tol`.
    So a solve to a tolerance tries it only to avoid factoring a large matrix, which costs about
    one iteration for each variable.
    """
    x = instance.x
    if x.ndim != 2 or options.tol == 0:
        return None
    would_factor = is_free and options.backward == "implicit" and not options.ergodic and plain(x)
    is_large = x.shape[1] > MOST_PROBED_COLUMNS
    return min(options.max_iter, x.shape[1]) if would_factor and is_large else 0


def _plan_in_metric(
    instance: Instance, method: Method | None, options: Options, given: Mapping[str, Any]
) -> Plan | None:
    if (found := preconditioning(instance, method)) is None:
        return None
    if options.tol != 0 and not given and not isinstance(found.method, Preconditioned):
        return MethodPlan(found.method, found.problem, found.start, shape={})
    free = {  # `completed` refuses any other value of a settled parameter
        name: value
        for name, value in given.items()
        if name not in instance.settled or (torch.as_tensor(value) != instance.settled[name]).any()
    }
    steps = completed(found.method, found.problem, free, instance.x, found.rate)
    return MethodPlan(found.method, found.problem, found.start, [steps])


def drive(instance: Instance, plan: Plan, options: Options) -> Result:
    """Run `plan`, and make its answer differentiable."""
    settings = options.settings(instance)
    run: Any = _fixed_length
    if not options.is_fixed_length:
        run, plan = type(plan).run, untraced(plan.with_entries)
    if options.backward not in UNROLLED:
        outcome = opaque(run, plan, settings)
        outcome = untraced(_differentiable, plan, outcome, settings, options.backward)
    else:
        outcome = run(plan, settings) if options.tol == 0 else untraced(run, plan, settings)
    answer = plan.unscaled(outcome)
    if settings.deadline < math.inf and time.monotonic() > settings.deadline:
        is_cut = (answer.status == int(Status.MAX_ITER)) & (answer.iterations < settings.max_iter)
        answer = answer._replace(status=answer.status.masked_fill(is_cut, int(Status.TIME_LIMIT)))
    if torch.finfo(answer.residual.dtype).eps < instance.precision:
        # The answer is rounded to the input's precision, and cannot be better than that.
        residual = answer.residual.clamp(min=instance.precision / 2)
        status = answer.status.maximum((residual > settings.tol) * int(Status.MAX_ITER))
        answer = answer._replace(residual=residual, status=status)
    return instance.result(answer, outcome.history)


def _fixed_length(plan: Any, settings: Settings) -> Outcome:
    return Outcome(plan.measured(plan.unrolled(settings), settings))


def _differentiable(plan: Plan, outcome: Outcome, settings: Settings, backward: str) -> Outcome:
    if not torch.is_grad_enabled():
        return outcome
    return outcome._replace(answer=plan.differentiable(outcome, settings, backward == "one-step"))
