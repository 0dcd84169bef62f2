"""The roots of many scalar equations at once, with exact derivatives."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, ratio
from torchpd._core.tracing import cheap_to_read

MOST_STEPS = 40  # tuned: the most steps that the search for a root takes
LAMBERT_STEPS = 4  # tuned: of Newton's method for `omega`, before two that autograd follows


def root_of(equation: Callable[[Tensor], Pair], start: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Where the value of `equation`, which also gives its slope, turns from negative to positive.

    Newton's method bisects whenever it would leave the bracket, or is slow. Two last steps under
    autograd make two derivatives exact in whatever the equation captures.
    """
    with torch.no_grad():
        x, low, high = (part.detach() for part in (start, low, high))
        last = before = 2 * (high - low)
        close = torch.finfo(x.dtype).eps ** 0.75
        for _ in range(MOST_STEPS):
            value, slope = (part.detach() for part in equation(x))
            low, high = torch.where(value < 0, x, low), torch.where(value > 0, x, high)
            step, least = ratio(value, slope), close * (1 + x.abs())
            is_done = ((step.abs() <= least) & (slope > 0)) | (high - low <= least)
            is_sound = (x - step >= low) & (x - step <= high) & (2 * step.abs() <= before)
            new = torch.where((is_sound & (slope > 0)) | is_done, x - step, (low + high) / 2)
            new = new.clamp(low, high)
            x, last, before = new, (new - x).abs(), last
            if cheap_to_read(x) and is_done.all():
                break
    if cheap_to_read(x) and not torch.is_grad_enabled():
        return x
    for _ in range(2):
        value, slope = equation(x)
        is_root = value.abs() < slope  # or else `x` stopped at an end of the bracket
        x = x - ratio(value - value.detach(), slope * is_root)
    return x


def omega(t: Tensor) -> Tensor:
    """Wright's function: the `w` with `w + log w = t`."""
    is_tiny = t < math.log(torch.finfo(t.dtype).eps)  # then w = exp(t)
    safe = torch.where(is_tiny, 0, t)
    w = torch.logaddexp(safe, torch.zeros_like(safe)).detach()
    for k in range(LAMBERT_STEPS + 2):
        target = safe.detach() if k < LAMBERT_STEPS else safe
        w = w + (target - w - w.log()) * (w / (1 + w))
    return torch.where(is_tiny, torch.where(is_tiny, t, 0).exp(), w)
