"""Measurements that were left out, filled in for a method that needs them all."""

import torch
from torch import Tensor

from torchpd._core.batch import constant, flat, per_sample, ratio
from torchpd._core.tracing import cheap_to_read

LEAST_WEIGHT = 1e-6  # tuned: of the mean weight; a measurement that counts less is mostly noise


def trusted(weight: Tensor) -> Tensor:
    """Where a `weight` `(B, ...)` on squared errors is not negligible."""
    return weight > LEAST_WEIGHT * per_sample(flat(weight).mean(1), weight)


def interpolated(y: Tensor, known: Tensor) -> Tensor:
    """`y` `(B, C, ...)`, with straight lines across the entries that are not `known`.

    The lines run along the last axis. Where that has no known entry, as in a missing view, they run
    along the axis before it, and so on. `known` has the rank of `y`, and broadcasts against it.
    """
    for axis in range(y.ndim - 1, 1, -1):
        if cheap_to_read(known) and known.all():
            break
        if (n := known.shape[axis]) == 1:
            continue
        index = torch.arange(n, device=y.device).reshape(n, *(1,) * (y.ndim - 1 - axis))
        before = index.where(known, -1).cummax(axis).values
        after = index.where(known, n).flip(axis).cummin(axis).values.flip(axis)
        before, after = before.where(before >= 0, after), after.where(after < n, before)
        first, last = (y.gather(axis, i.clamp(0, n - 1).expand_as(y)) for i in (before, after))
        y = first + ratio(constant(index - before, y), constant(after - before, y)) * (last - first)
        known = known.any(axis, keepdim=True)
    return y
