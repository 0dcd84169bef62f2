"""Loops for gradients through the iterations, which keep less than every state."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from torchpd._core.devices import capturing
from torchpd._core.tracing import exporting, transformed
from torchpd._engine.autodiff.edits import Watch
from torchpd._engine.stepping import Iterate, Step, in_turn


class Checkpointed:
    """`in_turn`, with autograd keeping a few states and recomputing between them.

    Args:
        inputs: The tensors that the steps read, which must not change before the backward pass.
        finds_captured: Whether to look for further such tensors, in the first step.
        in_segments: Whether to keep about `√N` of a call's `N` states, or only its first.
    """

    def __init__(self, inputs: object, finds_captured: bool, in_segments: bool) -> None:
        self.finds_captured, self.in_segments = finds_captured, in_segments
        # A compiled graph saves what it reads, so autograd checks that itself.
        self.watch = None if torch.compiler.is_compiling() else Watch(inputs)

    def __call__(self, step: Step, iterate: Iterate, schedule: Sequence[Any]) -> Iterate:
        if not torch.is_grad_enabled() or transformed() or exporting():
            return in_turn(step, iterate, schedule)
        if (watch := self.watch) is not None:
            watch.forget_edited()
            watch.add(list(schedule[:1]))  # fixed steps may be the caller's tensors

        def segment(iterate: Iterate, part: Sequence[Any]) -> Iterate:
            if watch is not None:
                watch.check()
                if self.finds_captured:
                    self.finds_captured = False
                    with watch.adding_reads():
                        iterate, part = in_turn(step, iterate, part[:1]), part[1:]
            return in_turn(step, iterate, part)

        # A prox may draw random numbers. A generator cannot be read while a CUDA graph records.
        replays = watch is None or not capturing(iterate.point[0].device)
        length = math.isqrt(len(schedule)) + 1 if self.in_segments else max(1, len(schedule))
        for start in range(0, len(schedule), length):
            part = schedule[start : start + length]
            iterate = checkpoint(
                segment, iterate, part, use_reentrant=False, preserve_rng_state=replays
            )
            if watch is not None:
                watch.forget_edited()
        return iterate
