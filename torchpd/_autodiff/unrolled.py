"""Loops for gradients through the iterations, which keep less than every state."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from torchpd._core.tracing import transformed
from torchpd._engine.stepping import Iterate, Step, in_turn


def recomputed(step: Step, iterate: Iterate, schedule: Sequence[Any]) -> Iterate:
    """`in_turn`, with autograd keeping only the first state."""
    if not torch.is_grad_enabled() or transformed():
        return in_turn(step, iterate, schedule)
    segment = functools.partial(in_turn, step, schedule=schedule)
    return checkpoint(segment, iterate, use_reentrant=False, preserve_rng_state=False)


def in_segments(step: Step, iterate: Iterate, schedule: Sequence[Any]) -> Iterate:
    """`in_turn`, with autograd keeping about `√N` states and recomputing between them."""
    length = math.isqrt(len(schedule)) + 1
    for start in range(0, len(schedule), length):
        iterate = recomputed(step, iterate, schedule[start : start + length])
    return iterate
