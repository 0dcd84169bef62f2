"""A user's network between the first steps of a method."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._core.batch import (
    Variable,
    as_tuple,
    finite_part,
    largest,
    or_else,
    per_sample,
    working_precision,
)
from torchpd._core.tracing import suspended_autocast
from torchpd._core.tree import filled, leaves, map_tensors
from torchpd._engine.instance import Instance
from torchpd._engine.stepping import Backend, Eager, Iterate, Job
from torchpd.methods._base import Steps

# Tuned. No correction takes an entry beyond this many times the peak of the first iterates. The
# limit would be the same without it, but floats overflow, and the way back would be long.
REACH = 10.0
# An iteration's index and steps. `torch.compile` cannot evaluate this subscript in the signature of
# a nested function, so it has a name.
IndexedSteps = tuple[int, Steps]


class Updating(Eager):
    """Corrects each of the first `count` steps by `update`. `backend` is the one that it replaces.

    A finite number of corrections only changes where the method starts from. With `first_block`,
    the network sees the first block of the variable alone. A run keeps its first
    `recorded` answers in `iterates`.
    """

    def __init__(
        self,
        backend: Backend,
        instance: Instance,
        update: nn.Module | None,
        count: int,
        first_block: bool,
        recorded: int = 0,
    ) -> None:
        self.backend, self.instance, self.first_block = backend, instance, first_block
        self.update, self.count, self.recorded = update, count, recorded
        self.iterates: list[Variable] = []
        self.done = 0  # it serves one call of a layer, which may run its steps in several parts
        self.carried: dict[str, Any] = {"memory": None, "peak": None}
        self.autocast = suspended_autocast()  # the network follows it, and the iteration does not

    def run(self, job: Job) -> Iterate:
        method, problem, iterate, schedule, loop = job

        # All that a step hands on is in its iterate, so that checkpointing can run it again.
        def step(iterate: Iterate, setting: IndexedSteps) -> Iterate:
            (k, steps), old = setting, iterate.state
            state, memory, peak = method.step(problem, old["own"], steps), None, old["peak"]
            if self.update is not None and k < self.count:
                before, x = self._seen(old["x"]), self._seen(state["x"])
                peak = _peak(before).maximum(_peak(x)) if peak is None else or_else(peak, _peak(x))
                change = filled(x, map(torch.sub, leaves(x), leaves(before)))
                correction, memory = self._predicted(self.update, k, x, change, old["memory"])
                moved = self._corrected(state["x"], correction, REACH * peak)
                moved = problem.g.project_domain(moved) if problem.has_g else moved
                state = method._moved(problem, state, moved - state["x"], steps)
            kept = (*old["kept"], state["x"]) if self.recorded else ()
            point = {"x": state["x"], "y": state["y"]}
            return Iterate(point | {"own": state, "memory": memory, "peak": peak, "kept": kept})

        length = max(0, (self.recorded or self.count) - self.done)
        head, rest = list(enumerate(schedule[:length], self.done)), schedule[length:]
        if head:
            first = iterate.state | self.carried | {"own": iterate.state, "kept": ()}
            last = loop(step, Iterate(first), head).state
            self.iterates += [self._part(self.instance.primal(x)) for x in last["kept"]]
            self.carried = {key: last[key] for key in self.carried}
            iterate, self.done = Iterate(last["own"]), self.done + len(head)
        # A kernel would start afresh from `x` and `y`, and so change the result.
        backend = self.backend if self.backend.compiles else Eager()
        return backend.run(job._replace(iterate=iterate, schedule=rest)) if rest else iterate

    def _predicted(
        self, update: nn.Module, k: int, x: Variable, *rest: object
    ) -> tuple[Variable, object]:
        device = self.instance.x.device.type
        with nullcontext() if self.autocast is None else torch.autocast(device, self.autocast):
            return _checked(update(k, x, *rest), x)

    def _part(self, x: Variable) -> Variable:
        return as_tuple(x)[0] if self.first_block else x

    def _seen(self, x: Tensor) -> Variable:
        """In the user's variables. A NaN in one sample would reach every weight's gradient."""
        return map_tensors(finite_part, self._part(self.instance.primal(x)))

    def _corrected(self, x: Tensor, correction: Variable, reach: Tensor) -> Tensor:
        stated = self.instance.external(x)
        blocks = leaves(stated)
        for i, part in enumerate(leaves(correction)):
            blocks[i] = _within(reach, blocks[i], finite_part(part.to(blocks[i].dtype)))
        return self.instance.internal(filled(stated, blocks))


def check_update(update: object) -> None:
    if not isinstance(update, nn.Module):
        raise TypeError(f"update must be an nn.Module or None, got a {type(update).__name__}")


def _checked(output: Any, x: Variable) -> tuple[Variable, object]:
    wanted = map_tensors(lambda block: tuple(block.shape), x)
    came = map_tensors(lambda block: tuple(block.shape), output)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if not is_pair or (tuple(came[0]) if isinstance(came[0], list) else came[0]) != wanted:
        raise ValueError(
            f"update must return (correction, memory), with a correction of shape {wanted}; it "
            f"returned {came}"
        )
    return output[0], output[1]


def _peak(x: Variable) -> Tensor:
    return torch.stack([largest(working_precision(block)) for block in leaves(x)]).amax(0)


def _within(reach: Tensor, x: Tensor, correction: Tensor) -> Tensor:
    """`x + correction`, but no entry grows beyond `reach` `(B,)`."""
    if x.is_complex():
        parts = (x.real, correction.real), (x.imag, correction.imag)
        return torch.complex(*(_within(reach, *pair) for pair in parts))
    bound = per_sample(reach, x).maximum(x.abs())
    return (x + correction).clamp(-bound, bound)
