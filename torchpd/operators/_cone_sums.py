"""A cone beam's projection, its transpose, and FDK's smearing, as one PyTorch operator.

The rays of one detector row lie in a tilted plane. Seen along the axis, they are the same fan for
every row. So each row is `_line_sums.py` applied to a tilted cut through the volume, and the cut
interpolates each pixel's column of voxels linearly. That defines the operator here, by torch
operations, and `_backends/ct` registers faster kernels for it.

`rays` is the table of a `Beam`. `views` `(G, A, 8)` has its five entries and `rise`, `level` and
`middle`: row `r` cuts a pixel at the slice `middle + (r − level)·rise·(1 + c·across + d·down)`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.tracing import compiled_graph, plain
from torchpd.operators import _line_sums
from torchpd.operators._backprojection import pixels, smear_in_torch
from torchpd.operators._line_sums import MARGIN, located, passes

PROJECT, SPREAD, SMEAR = range(3)  # the jobs: `SPREAD` is the transpose of `PROJECT`


def cone_sums(value: Tensor, rays: Tensor, views: Tensor, size: Sequence[int], job: int) -> Tensor:
    """`(B, P, D, H, W)` to `(B, P, A, rows, columns)`, or back. `size` is that of a result's last
    three axes. `SMEAR` does not read `rays`."""
    is_opaque = value.numel() > 0 and (compiled_graph() or plain(value))
    return (operator if is_opaque else in_torch)(value, rays, views, list(size), job)


def in_torch(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    """The reference, a few views at a time."""
    if value.numel() == 0:
        return value.sum((2, 3, 4), keepdim=True).expand(-1, -1, *size)
    parts = (_part(*group[1:], size, job) for group in _split(value, rays, views, size, job))
    return torch.cat(list(parts), 2) if job == PROJECT else functools.reduce(torch.add, parts)


def _split(
    value: Tensor, rays: Tensor, views: Tensor, size: Sequence[int], job: int
) -> list[tuple[slice, Tensor, Tensor, Tensor]]:
    """Groups of views that bound the memory, each with its part of the three tensors."""
    volume, scan = (value.shape[2:], size) if job == PROJECT else (size, value.shape[2:])
    return [
        (part, value if job == PROJECT else value[:, :, part], rays[:, :, part], views[:, part])
        for part in passes(scan[0], max(volume[0], scan[1]) * volume[1] * volume[2], value)
    ]


def _part(value: Tensor, rays: Tensor, views: Tensor, size: Sequence[int], job: int) -> Tensor:
    """Each view becomes a sample for the fan beam's operators, and each of its rows a plane."""
    (batch, planes), count = value.shape[:2], views.shape[1]
    (slices, height, width), rows = (
        (value.shape[2:], size[1]) if job == PROJECT else (size, value.shape[3])
    )
    fan_rays = rays.transpose(1, 2).expand(batch, -1, -1, -1).flatten(0, 1)[:, :, None]
    fan_views = views[..., :5].expand(batch, -1, -1).flatten(0, 1)[:, None]

    def apart(tensor: Tensor) -> Tensor:
        """`(B, P, A, rows, n)` as `(B·A, P·rows, 1, n)`."""
        return tensor.transpose(1, 2).reshape(batch * count, planes * rows, 1, -1)

    def together(tensor: Tensor) -> Tensor:
        return tensor.reshape(batch, count, planes, rows, -1).transpose(1, 2)

    across, down = pixels(height, width, value)
    _, _, c, d, _, rise, level, middle = views[:, None, :, None, None].unbind(5)
    rise = rise * (1 + c * across + d * down)
    if job == SMEAR:
        lines = F.pad(apart(value), (MARGIN, MARGIN))
        cuts = together(smear_in_torch(lines, fan_views, height, width))
        shadows = level + (_numbers(slices, value) - middle) / rise
        return _interpolated(cuts, shadows).sum(2).unflatten(3, (height, width))
    heights = middle + (_numbers(rows, value) - level) * rise
    if job == PROJECT:
        cuts = apart(_interpolated(value.flatten(3)[:, :, None], heights))
        cuts = cuts.reshape(-1, planes * rows, height, width)
        return together(_line_sums.in_torch(cuts, fan_rays, fan_views, height, width, False))
    cuts = together(_line_sums.in_torch(apart(value), fan_rays, fan_views, height, width, True))
    index, share = located(heights, slices)
    index, after = index.expand_as(cuts).flatten(2, 3), (cuts * share).flatten(2, 3)
    blank = value.new_zeros(batch, planes, slices + 2 * MARGIN, height * width)
    padded = blank.scatter_add(2, index, cuts.flatten(2, 3) - after).scatter_add(
        2, index + 1, after
    )
    return padded[:, :, MARGIN:-MARGIN].unflatten(3, (height, width)).contiguous()


def _numbers(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)[:, None]


def _interpolated(columns: Tensor, positions: Tensor) -> Tensor:
    """`columns` `(B, P, A or 1, n, N)` along their axis `n`, at `positions` `(G, 1, A, m, N)`."""
    index, share = located(positions, columns.shape[3])
    padded = F.pad(columns, (0, 0, MARGIN, MARGIN)).expand(-1, -1, index.shape[2], -1, -1)
    index = index.expand(*columns.shape[:2], -1, -1, -1)
    return torch.lerp(padded.gather(3, index), padded[:, :, :, 1:].gather(3, index), share)


operator = torch.library.custom_op("torchpd::cone_sums", in_torch, mutates_args=())
operator.register_fake(
    lambda value, rays, views, size, job: value.new_empty(*value.shape[:2], *size)
)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    value, rays, views, ctx.size, ctx.job = inputs
    ctx.shape = value.shape
    ctx.has_transpose = ctx.job != SMEAR and not (rays.requires_grad or views.requires_grad)
    ctx.save_for_backward(None if ctx.has_transpose else value, rays, views)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    value, rays, views = ctx.saved_tensors
    if ctx.has_transpose:
        other = SPREAD if ctx.job == PROJECT else PROJECT
        return cone_sums(gradient, rays, views, ctx.shape[2:], other), None, None, None, None
    # A few views at a time, since autograd would hold every cut of every view.
    part_of = functools.partial(_part, size=ctx.size, job=ctx.job)
    to_value: list[Tensor] = []
    to_rays, to_views = [], []
    for part, *arguments in _split(value, rays, views, ctx.size, ctx.job):
        pull_back = torch.func.vjp(part_of, *arguments)[1]
        found = pull_back(gradient[:, :, part] if ctx.job == PROJECT else gradient)
        to_value.append(found[0] + to_value.pop() if to_value and ctx.job == PROJECT else found[0])
        to_rays.append(found[1])
        to_views.append(found[2])
    return torch.cat(to_value, 2), torch.cat(to_rays, 2), torch.cat(to_views, 1), None, None


operator.register_autograd(_backward, setup_context=_save)
