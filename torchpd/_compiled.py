"""Runs a step through `torch.compile`, a few iterations to a graph."""

import functools
from collections.abc import Callable, Sequence

import torch

from torchpd._context import allow_second_backward, many_compilations
from torchpd._directions import by_direction, separated, stacked
from torchpd._loop import Loop, State, Steps
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method

STRIDE = 2  # iterations in one graph: more would save calls, but compile slowly
Step = Callable[[BoundProblem, State, Steps], State]


def run_compiled(
    step: Step,
    method: Method,
    problem: BoundProblem,
    state: State,
    schedule: Sequence[Steps],
    loop: Loop,
) -> State:
    """`state = step(problem, state, steps)` for each entry of `schedule`."""
    problem = by_direction(method, problem, state)

    def stride(state: State, table: Steps) -> State:
        state = _compiled_stride()(step, problem, state, table)
        allow_second_backward(state["x"])
        return state

    with many_compilations():
        tables = _tables(schedule)
        return loop(stride, _like_later_states(state, tables[0]), tables)


def _like_later_states(state: State, table: Steps) -> State:
    """Distinct tensors that all need gradients or none does, so that one graph serves the run."""
    inputs = (*state.values(), *table.values())
    tracked = torch.is_grad_enabled() and any(value.requires_grad for value in inputs)
    copies = {k: value.clone(memory_format=torch.contiguous_format) for k, value in state.items()}
    return {k: value.requires_grad_() if tracked else value for k, value in copies.items()}


def _tables(schedule: Sequence[Steps]) -> list[Steps]:
    """The steps of each stride, stacked. A stride that repeats the one before shares its table."""
    whole = len(schedule) - len(schedule) % STRIDE
    strides = [schedule[k : k + STRIDE] for k in range(0, whole, STRIDE)]
    made: dict[tuple[int, ...], Steps] = {}
    tables = []
    for several in strides + [[steps] for steps in schedule[whole:]]:
        key = tuple(map(id, several))
        if key not in made:
            made[key] = {name: torch.stack([s[name] for s in several]) for name in several[0]}
        tables.append(made[key])
    return tables


def _stride(step: Step, problem: BoundProblem, state: State, table: Steps) -> State:
    state = separated(problem, state)
    for k in range(len(table["tau"])):
        state = step(problem, state, {name: values[k] for name, values in table.items()})
    return stacked(state)


@functools.cache
def _compiled_stride() -> Callable[..., State]:
    # By default the compiler repeats a projection for each neighbour of a difference.
    return torch.compile(_stride, dynamic=False, options={"realize_reads_threshold": 3})
