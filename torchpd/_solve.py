"""`solve`, and the driver that it shares with the layers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpd._batch import choose, per_sample
from torchpd._checks import check_choice, check_count
from torchpd._conditions import SaddlePoint
from torchpd._context import readable, untraced, without_autocast
from torchpd._implicit import attach
from torchpd._instance import Instance
from torchpd._judge import Judge
from torchpd._loop import (
    Outcome,
    State,
    Steps,
    converge,
    default_tolerance,
    in_segments,
    iterate,
    status_of,
)
from torchpd._problem import BoundProblem, Problem
from torchpd._result import History, Result, Status
from torchpd._run import MethodRun, Stepper
from torchpd._scaling import equilibration
from torchpd._vmap import opaque
from torchpd.methods._base import Method
from torchpd.methods._registry import as_method, fitting_method
from torchpd.methods._steps import completed, positive_numbers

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
) -> Result:
    """Minimise `problem` from `x0`, a tensor `(B, ...)` or a tuple of them.

    Each sample stops when its relative KKT residual is at most `tol` (by default 1e-5 in single
    and 1e-7 in double precision). `tol=0` runs exactly `max_iter` iterations on constant steps.

    `steps` fixes any of "tau", "sigma" and the method's other parameters, as numbers or `(B,)`;
    outside the region it raises `StepsizeError`. Unless it fixes `tau` or `sigma`, a solve to a
    tolerance scales the problem, balances the two and restarts, all inside the region.

    `backward` is "implicit", "one-step", "unroll" or "checkpoint". `backend="compile"` runs the
    step through `torch.compile`. `x0` and `dual0` from an earlier result are a warm start.
    """
    check_choice("backend", backend, ("auto", "eager", "compile"))
    options = Options(tol, max_iter, backward, backend == "compile", ergodic, history, progress)
    chosen = as_method(method)
    if not isinstance(steps, Mapping | None):
        raise TypeError(f'steps must be a mapping such as {{"tau": 0.1}}, got {steps!r}')
    given = dict(steps or {})
    block_steps = None
    if isinstance(given.get("tau"), tuple | list):
        block_steps, given["tau"] = positive_numbers(given["tau"]), 1.0

    with without_autocast(x0):
        instance = Instance(problem, x0, dual0, block_steps)
        chosen = prepare(instance, chosen)
        tuned = tol != 0 and not {"tau", "sigma"} & set(given)
        if tuned and readable(instance.x) and not chosen._has_metric:
            instance.rescale(untraced(equilibration, instance.problem, instance.x, instance.y))
        first = completed(chosen, instance.problem, given, instance.x)
        shape = {name: first[name] for name in given} if tuned else None
        return result_of(instance, *drive(instance, chosen, [first], options, shape))


@dataclass(frozen=True)
class Options:
    """How to run and differentiate. `tol` is None for the dtype's default, and 0 for none."""

    tol: float | None
    max_iter: int
    backward: str
    compiled: bool = False
    ergodic: bool = False
    history: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        check_tolerance(self.tol)
        check_count("max_iter", self.max_iter)
        check_choice("backward", self.backward, BACKWARDS)


def check_tolerance(tol: Any) -> float | None:
    if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be a non-negative number or None, got {tol!r}")
    return None if tol is None else float(tol)


def prepare(instance: Instance, method: Method | None) -> Method:
    """The method to use, with `instance` moved into its metric."""
    method = fitting_method(method, instance.problem)
    instance.rescale(method._scaling(instance.problem, instance.x, instance.y))
    return method


def drive(
    instance: Instance,
    method: Method,
    schedule: Sequence[Steps],
    options: Options,
    tuned: Steps | None = None,
) -> Outcome:
    """Run on `schedule` and then on its last entry, and make the answer differentiable."""
    arguments = (method, options, instance.problem, instance.x, instance.y, schedule, tuned)
    if options.backward in UNROLLED:
        answer, history = _run(*arguments) if options.tol == 0 else untraced(_run, *arguments)
    else:
        answer, history = opaque(_run, *arguments)
        tol = options.tol or default_tolerance(instance.x.dtype)
        saddle = SaddlePoint(instance.problem, answer, tol, options.max_iter)
        answer = with_gradients(answer, saddle, options.backward)
    return Outcome(answer, history and History(*history))


def with_gradients(answer: State, saddle: SaddlePoint, backward: str) -> State:
    x, y = untraced(attach, saddle) if backward == "implicit" else saddle.one_step()
    return answer | {
        "x": choose(saddle.trusted, x, answer["x"]),
        "y": choose(saddle.trusted, y, answer["y"]),
    }


def unroll(
    problem: BoundProblem,
    stepper: Stepper,
    x: Tensor,
    y: Tensor,
    schedule: Sequence[Steps],
    count: int,
    checkpointed: bool,
) -> State:
    """The state after exactly `count` iterations."""
    schedule = [schedule[min(k, len(schedule) - 1)] for k in range(count)]
    state = stepper.init(problem, x, y, schedule[0])
    return stepper.run(problem, state, schedule, in_segments if checkpointed else iterate)


def measured(problem: BoundProblem, x0: Tensor, state: State, steps: Steps, count: int) -> State:
    """The answer of a fixed-length run, with its residual and status."""
    judge = Judge(problem, x0, default_tolerance(x0.dtype))
    residual = torch.maximum(*judge.errors(problem, state["x"], state["y"], steps))
    status = status_of(residual, judge.tol)
    answer = state | {f"step_{name}": value.expand(len(x0)) for name, value in steps.items()}
    iterations = torch.full_like(status, count)
    return answer | {"residual": residual, "status": status, "iterations": iterations}


def _run(
    method: Method,
    options: Options,
    problem: BoundProblem,
    x: Tensor,
    y: Tensor,
    schedule: Sequence[Steps],
    tuned: Steps | None,
) -> tuple[State, Any]:
    sums = ["ergodic"] * options.ergodic + ["epoch"] * (tuned is not None)
    stepper = Stepper(method, options.compiled, sums)
    checkpointed = options.backward == "checkpoint"
    if options.tol == 0 and not (options.history or options.progress):
        state = unroll(problem, stepper, x, y, schedule, options.max_iter, checkpointed)
        steps = schedule[min(options.max_iter, len(schedule)) - 1]
        return measured(problem, x, state, steps, options.max_iter), None
    tol = options.tol or default_tolerance(x.dtype)
    run = MethodRun(problem, stepper, x, y, schedule, tol, tuned, checkpointed)
    answer, history = converge(
        run, options.max_iter, options.progress, options.history, stops=options.tol != 0
    )
    return answer, history and tuple(history)


def result_of(instance: Instance, answer: State, history: History | None = None) -> Result:
    steps: dict[str, Any] = {k[5:]: v for k, v in answer.items() if k.startswith("step_")}
    steps["tau"] = instance.primal_step(steps["tau"])
    ergodic = None
    if "ergodic_x" in answer:
        x, y = (
            answer[key] / per_sample(answer["iterations"], answer[key])
            for key in ("ergodic_x", "ergodic_y")
        )
        ergodic = instance.primal(x), instance.dual(y)
    return Result(
        x=instance.primal(answer["x"]),
        dual=instance.dual(answer["y"]),
        status=torch.where(instance.spoilt, int(Status.NONFINITE), answer["status"]),
        iterations=answer["iterations"],
        residual=torch.where(instance.spoilt, torch.nan, answer["residual"]),
        steps=steps,
        history=history,
        ergodic=ergodic,
    )
