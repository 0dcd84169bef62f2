"""Runs any method on a bound problem."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd import _tuning
from torchpd._batch import choose, per_sample
from torchpd._compiled import run_compiled
from torchpd._context import plain
from torchpd._judge import Judge
from torchpd._loop import Loop, Run, State, Steps, iterate, recomputed, status_of
from torchpd._problem import BoundProblem
from torchpd._term import map_tensors
from torchpd.methods._base import Method
from torchpd.methods._steps import balanced


class Stepper:
    """A method's step with its options: compiled or not, and which running sums it keeps."""

    def __init__(self, method: Method, compiled: bool = False, sums: Sequence[str] = ()) -> None:
        self.method, self.compiled, self.sums = method, compiled, tuple(sums)

    def init(self, problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps) -> State:
        state = self.method.init(problem, x, y, steps)
        sums = {f"{s}_{key}": torch.zeros_like(state[key]) for s in self.sums for key in "xy"}
        return state | sums

    def run(
        self, problem: BoundProblem, state: State, schedule: Sequence[Steps], loop: Loop = iterate
    ) -> State:
        """One step for each entry of `schedule`."""
        if not (self.compiled and plain(state["x"]) and state["x"].numel()):
            return loop(functools.partial(self.step, problem), state, schedule)
        return run_compiled(self.step, self.method, problem, state, schedule, loop)

    def step(self, problem: BoundProblem, state: State, steps: Steps) -> State:
        new = self.method.step(problem, state, steps)
        return new | {f"{s}_{k}": state[f"{s}_{k}"] + new[k] for s in self.sums for k in "xy"}


class MethodRun(Run):
    """Runs a method to `tol`, on `schedule` and then on its last entry.

    With `tuned`, the fixed values of any shape parameters, it restarts and balances the steps.
    """

    def __init__(
        self,
        problem: BoundProblem,
        stepper: Stepper,
        x: Tensor,
        y: Tensor,
        schedule: Sequence[Steps],
        tol: float,
        tuned: Mapping[str, Tensor] | None = None,
        checkpointed: bool = False,
    ) -> None:
        self.problem, self.stepper, self.checkpointed = problem, stepper, checkpointed
        self.schedule = map_tensors(lambda value: value.expand(len(x)), list(schedule))
        self.state = stepper.init(problem, x, y, self.schedule[0])
        self.judge = Judge(problem, x, tol)
        self.shape = None if tuned is None else tuple(tuned)
        self.memory: dict[str, Any] = {"last_x": x.detach()}
        if tuned is not None:
            self.memory |= {"epoch": _tuning.start_epoch(x, y), "balance": 0 * self.judge.slope}

    def interval(self, done: int) -> int:
        return max(super().interval(done), len(self.schedule) - done)

    def advance(self, done: int, count: int) -> None:
        last = len(self.schedule) - 1
        schedule = [self.schedule[min(k, last)] for k in range(done, done + count)]
        loop: Loop = recomputed if self.checkpointed else iterate
        self.state = self.stepper.run(self.problem, self.state, schedule, loop)

    def review(self, done: int) -> State:
        problem, steps, tol = self.problem, self.schedule[-1], self.judge.tol
        x, y = self.state["x"], self.state["y"]
        primal, dual = self.judge.errors(problem, x, y, steps)
        if self.shape is not None:
            length = done - self.memory["epoch"]["start"]
            mean_x, mean_y = (
                total / per_sample(length, total)
                for total in (self.state["epoch_x"], self.state["epoch_y"])
            )
            mean_primal, mean_dual = self.judge.errors(problem, mean_x, mean_y, steps)
            better = mean_primal.maximum(mean_dual) < 0.99 * primal.maximum(dual)
            x, y = choose(better, mean_x, x), choose(better, mean_y, y)
            primal, dual = choose(better, mean_primal, primal), choose(better, mean_dual, dual)
        last, self.memory["last_x"] = self.memory["last_x"], x.detach()
        suspicious, flags = self.judge.without_solution(problem, x, last, y, steps, primal, dual)
        error = primal.maximum(dual)
        self.memory["review"] = x, y, error, suspicious
        answer = {k: v for k, v in self.state.items() if k.startswith("ergodic")}
        answer |= {"x": x, "y": y, "residual": error}
        answer |= {f"step_{name}": value for name, value in steps.items()}
        return answer | {"status": status_of(error, tol, **flags)}

    def keep(self, samples: Tensor) -> bool:
        problem = self.problem._selected(samples)
        if problem is None:
            return False
        self.problem = problem
        self.judge.keep(samples)
        self.state, self.schedule, self.memory = map_tensors(
            lambda t: t[samples], (self.state, self.schedule, self.memory)
        )
        return True

    def adapt(self, done: int) -> None:
        if self.shape is None:
            return
        x, y, error, suspicious = self.memory["review"]
        epoch, balance = self.memory["epoch"], self.memory["balance"]
        due = _tuning.restart_due(epoch, error, done)
        self.memory["epoch"] = _tuning.next_epoch(epoch, due, x, y, error, done)
        if not due.any():
            return
        with torch.no_grad():
            moved = _tuning.rebalanced(balance, epoch, x, y)
            balance = torch.where(due & ~suspicious, moved, balance)
            fixed = {name: self.schedule[-1][name] for name in self.shape}
            steps, self.memory["balance"] = balanced(
                self.stepper.method, self.problem, balance, fixed
            )
        self.schedule = [{name: value.expand(len(x)) for name, value in steps.items()}]
        fresh = self.stepper.init(self.problem, x, y, self.schedule[0])
        self.state = {
            key: value if key.startswith("ergodic") else choose(due, fresh[key], value)
            for key, value in self.state.items()
        }
