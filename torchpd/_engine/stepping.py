"""Runs a method's step, and keeps running means of its iterates."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method, State, Steps
from torchpd.operators._base import Operator


class Sum(NamedTuple):
    """Weighted sums of `x` and `y`, and the sum `(B,)` of the weights."""

    x: Tensor
    y: Tensor
    weight: Tensor

    @classmethod
    def empty(cls, x: Tensor, y: Tensor) -> "Sum":
        return cls(torch.zeros_like(x), torch.zeros_like(y), x.real.new_zeros(x.shape[0]))

    def plus(self, x: Tensor, y: Tensor, weight: Tensor | None) -> "Sum":
        if weight is None:
            return Sum(self.x + x, self.y + y, self.weight + 1)
        x, y = per_sample(weight, x) * x, per_sample(weight, y) * y
        return Sum(self.x + x, self.y + y, self.weight + weight)

    def mean(self) -> Pair:
        return self.x / per_sample(self.weight, self.x), self.y / per_sample(self.weight, self.y)


class Iterate(NamedTuple):
    """A method's own state, and the sums since the start and since the last restart."""

    state: State
    ergodic: Sum | None = None
    epoch: Sum | None = None

    @property
    def point(self) -> Pair:
        return self.state["x"], self.state["y"]


Step = Callable[[Iterate, Any], Iterate]
Loop = Callable[[Step, Iterate, Sequence[Any]], Iterate]


def stepped(method: Method, problem: BoundProblem, iterate: Iterate, steps: Steps) -> Iterate:
    state, ergodic, epoch = iterate
    new = method.step(problem, state, steps)
    if ergodic is None and epoch is None:
        return Iterate(new)
    term = new["x"], new["y"], method.mean_weight(state)
    return Iterate(new, ergodic and ergodic.plus(*term), epoch and epoch.plus(*term))


def in_turn(step: Step, iterate: Iterate, schedule: Sequence[Any]) -> Iterate:
    """Apply `step` once for each entry of `schedule`, reading nothing back to the host."""
    for setting in schedule:
        iterate = step(iterate, setting)
    return iterate


class Tabulated(Sequence[Steps]):
    """A schedule with a column `(count, 1 or B)` for each step, which kernels take as it is."""

    def __init__(self, columns: Steps) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns["tau"])

    def __iter__(self) -> Iterator[Steps]:
        # One `unbind` is cheaper than indexing every row, above all in the backward pass.
        rows = zip(*(column.unbind(0) for column in self.columns.values()), strict=True)
        return iter([dict(zip(self.columns, row, strict=True)) for row in rows])

    def __getitem__(self, index: Any) -> Any:
        part = {name: column[index] for name, column in self.columns.items()}
        return Tabulated(part) if isinstance(index, slice) else part


class Job(NamedTuple):
    """One step of `method` from `iterate` for each entry of `schedule`, taken by `loop`."""

    method: Method
    problem: BoundProblem
    iterate: Iterate
    schedule: Sequence[Steps]
    loop: Loop = in_turn


class Backend(ABC):
    """A way to run a method's steps."""

    compiles = False  # whether a step goes through `torch.compile`

    @abstractmethod
    def objection(self, job: Job) -> str | None:
        """Why it cannot `run` this, or None. It looks at classes and shapes, never at values."""

    @abstractmethod
    def run(self, job: Job) -> Iterate:
        """The iterate after `job`. A kernel's state may hold `x` and `y` alone."""

    def operator(self, K: Operator) -> Operator:
        """`K`, or a faster operator that gives the same."""
        return K


class Eager(Backend):
    """The method's own step in torch operations, which defines the right result."""

    def objection(self, job: Job) -> str | None:
        return None

    def run(self, job: Job) -> Iterate:
        step = functools.partial(stepped, job.method, job.problem)
        return job.loop(step, job.iterate, job.schedule)


def part_of(schedule: Sequence[Steps], done: int, count: int) -> list[Steps]:
    """The steps of `count` iterations after `done`. The last entry serves for ever."""
    part = list(schedule[done : done + count])
    return part + [schedule[-1]] * (count - len(part))
