"""Recognises G-AFBA on TV, and lays out its steps and weights as kernels take them.

Kernels stand in for the built-in classes alone, since a subclass may compute something else.
"""

import torch
from torch import Tensor

from torchpd._engine.stepping import Job, Tabulated
from torchpd.functions._denoising import TangentProjection
from torchpd.functions._norms import L1, L21, GroupNorm
from torchpd.methods._gafba import is_gafba, step_table
from torchpd.operators._differences import Gradient


def objection_to_tv(job: Job, or_tangent: bool = False) -> str | None:
    """Why this is not G-AFBA on TV with some data term, or None."""
    K, h, iterate = job.problem.K, job.problem.h, job.iterate
    if not is_gafba(job.method) or iterate.ergodic is not None or iterate.epoch is not None:
        return "TV kernels run 'gafba' and its special cases, without running means"
    is_norm = type(h) is L1 or (type(h) is L21 and h._axes(iterate.point[1]) == (2,))
    is_norm = is_norm or (or_tangent and type(h) is TangentProjection and h.axes in ((), (2,)))
    if type(K) is not Gradient or K.dim is not None or not is_norm:
        return (
            "TV kernels run plain TV: no coupled, huber or tgv, a time_weight only with "
            "isotropic=False, and an operator only with data='l2'"
        )
    return None


def is_on_real_images(job: Job) -> bool:
    """Whether this TV is on real `(B, C, H, W)` with square pixels, and has no smooth term."""
    x, K = job.iterate.point[0], job.problem.K
    assert isinstance(K, Gradient)
    return x.ndim == 4 and not x.is_complex() and K.is_plain and job.problem.f is None


def table_of(job: Job) -> Tensor:
    """The `step_table` `(count, 1 or B, 5)`. Most schedules end in one entry, many times over."""
    assert is_gafba(job.method)
    schedule, distinct = job.schedule, len(job.schedule)
    if isinstance(schedule, Tabulated):
        return step_table(job.method, schedule.columns, len(schedule))
    while distinct > 1 and schedule[distinct - 2] is schedule[-1]:
        distinct -= 1
    stacked = {name: torch.stack([s[name] for s in schedule[:distinct]]) for name in schedule[0]}
    return step_table(job.method, stacked, len(schedule))


def by_plane(table: Tensor, x: Tensor) -> Tensor:
    """From `(count, 1 or B, 5)` to `(count, P, 5)`."""
    return table[:, :, None].expand(-1, *x.shape[:2], -1).flatten(1, 2)


def map_count(h: GroupNorm) -> int:
    """How many weights a pixel of an image has: one, or one for each direction."""
    return 2 if h.is_entrywise else 1


def weight_planes(maps: Tensor, x: Tensor, count: int) -> Tensor:
    """From what broadcasts to `(B, C, count, H, W)` to `(P, count, H, W)` or `(P, count, 1, 1)`."""
    size = (1, 1) if maps.shape[3:] == (1, 1) else x.shape[2:]
    return maps.expand(*x.shape[:2], count, *size).flatten(0, 1)
