"""The roots of many scalar equations at once, with exact derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, ratio
from torchpd._core.tracing import cheap_to_read

MOST_STEPS = 40  # tuned: the most steps that the search for a root takes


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
