"""CT's projection, its transpose, and the smearing of filtered views, as one PyTorch operator.

It is defined by the torch operations of `_line_sums.py` for images and of `_cone_sums.py` for
volumes. `_backends/ct` registers faster kernels for it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._core.tracing import takes_custom_operators
from torchpd.operators import _line_sums
from torchpd.operators._cone_sums import cone_sums
from torchpd.operators._line_sums import PROJECT, SMEAR, SPREAD, image_and_scan, passes


def ray_sums(value: Tensor, rays: Tensor, views: Tensor, size: Sequence[int], job: int) -> Tensor:
    """`(B, P, H, W)` to `(B, P, A, D)`, `(B, P, D, H, W)` to `(B, P, A, rows, columns)`, or back.

    `rays` and `views` are the tables of a `Beam`, and `size` is that of a plane of the result.
    `SMEAR` does not read `rays`.
    """
    if value.numel() == 0:
        return value.sum(tuple(range(2, value.ndim)), keepdim=True).expand(-1, -1, *size)
    apply = operator if takes_custom_operators(value) else in_torch
    return apply(value, rays, views, list(size), job)


def in_torch(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    """The reference. In a plane, only a kernel that starts from pixels needs `views` to spread."""
    if len(size) == 2 and job == PROJECT:
        return _line_sums.project(value, rays)
    if len(size) == 2 and job == SPREAD:
        return _line_sums.spread(value, rays, *size)
    parts = (_part(*group[1:], size, job) for group in _groups(value, rays, views, size, job))
    return torch.cat(list(parts), 2) if job == PROJECT else functools.reduce(torch.add, parts)


def _groups(
    value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Groups of views that bound the memory, each with its part of the three tensors."""
    image, scan = image_and_scan(value, size, job)
    cuts = max(image[0], scan[1]) if len(size) == 3 else 1
    for part in passes(scan[0], cuts * math.prod(image[-2:]), value):
        yield part, value if job == PROJECT else value[:, :, part], rays[:, :, part], views[:, part]


def _part(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    """What one of those groups gives. In a plane, only `SMEAR` goes by groups of views."""
    if len(size) == 2:
        return _line_sums.smear(value, views, *size)
    return cone_sums(value, rays, views, size, job)


operator = torch.library.custom_op("torchpd::ray_sums", in_torch, mutates_args=())
operator.register_fake(
    lambda value, rays, views, size, job: value.new_empty(*value.shape[:2], *size)
)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    value, rays, views, ctx.size, ctx.job = inputs
    ctx.shape = value.shape
    needs_value = ctx.job == SMEAR or rays.requires_grad or views.requires_grad
    ctx.save_for_backward(value if needs_value else None, rays, views)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    value, rays, views = ctx.saved_tensors
    # `SMEAR` has no transpose, and a cone's gradient in its geometry has no closed form here.
    if ctx.job == SMEAR or (len(ctx.size) == 3 and value is not None):
        return *_by_autograd(gradient, value, rays, views, ctx.size, ctx.job), None, None
    to_value = to_rays = None
    if ctx.needs_input_grad[0]:
        transpose = SPREAD if ctx.job == PROJECT else PROJECT
        to_value = ray_sums(gradient, rays, views, ctx.shape[2:], transpose)
    if ctx.needs_input_grad[1]:
        images, sums = (value, gradient) if ctx.job == PROJECT else (gradient, value)
        to_rays = _line_sums.rays_gradient(images, sums, rays)
    return to_value, to_rays, None, None, None


def _by_autograd(
    gradient: Tensor, value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A few views at a time, since autograd would hold what every view makes of every pixel."""
    to_value: list[Tensor] = []
    to_rays, to_views = [], []
    for part, *arguments in _groups(value, rays, views, size, job):
        pull_back = torch.func.vjp(functools.partial(_part, size=size, job=job), *arguments)[1]
        found = pull_back(gradient[:, :, part] if job == PROJECT else gradient)
        to_value.append(found[0] + to_value.pop() if to_value and job == PROJECT else found[0])
        to_rays.append(found[1])
        to_views.append(found[2])
    return torch.cat(to_value, 2), torch.cat(to_rays, 2), torch.cat(to_views, 1)


operator.register_autograd(_backward, setup_context=_save)
