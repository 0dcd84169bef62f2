"""Runs a step through `torch.compile`, a few iterations to a graph."""

import functools
from collections.abc import Callable, Sequence

import torch

from torchpd._core.term import set_up
from torchpd._core.tracing import allow_second_backward, many_compilations, plain
from torchpd._core.tree import leaves, map_tensors, needs_gradient
from torchpd._engine.stepping import Backend, Iterate, Job, stepped
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method, Steps

STRIDE = 2  # tuned: more iterations in one graph would save calls, but compile slowly


class Compiled(Backend):
    compiles = True

    def objection(self, job: Job) -> str | None:
        x = job.iterate.point[0]
        is_dense = all(t.layout == torch.strided for t in leaves(job.problem))
        if not (plain(x) and x.numel() and is_dense):
            return "the compiled step takes dense tensors that nothing else traces"
        return None

    def run(self, job: Job) -> Iterate:
        set_up(job.problem)

        def stride(iterate: Iterate, table: Steps) -> Iterate:
            iterate = _compiled_stride()(job.method, job.problem, iterate, table)
            allow_second_backward(iterate.point[0])
            return iterate

        with many_compilations():
            tables = _tables(job.schedule)
            return job.loop(stride, _like_later_ones(job.iterate, tables[0]), tables)


def _like_later_ones(iterate: Iterate, table: Steps) -> Iterate:
    """Distinct tensors that all need gradients or none does, so that one graph serves the run."""
    tracked = needs_gradient((iterate, table))
    copies = map_tensors(lambda t: t.clone(memory_format=torch.contiguous_format), iterate)
    return map_tensors(lambda t: t.requires_grad_(), copies) if tracked else copies


def _tables(schedule: Sequence[Steps]) -> list[Steps]:
    """The steps of each stride, stacked. A stride that repeats the one before shares its table."""
    schedule = list(schedule)  # its entries must stay alive to be told apart by their ids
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


def _stride(method: Method, problem: BoundProblem, iterate: Iterate, table: Steps) -> Iterate:
    for k in range(len(table["tau"])):
        iterate = stepped(method, problem, iterate, {name: v[k] for name, v in table.items()})
    return iterate


@functools.cache
def _compiled_stride() -> Callable[..., Iterate]:
    # By default the compiler repeats a projection for each neighbour of a difference.
    return torch.compile(_stride, dynamic=False, options={"realize_reads_threshold": 3})
