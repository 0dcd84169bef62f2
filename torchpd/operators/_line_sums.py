"""Sums of an image along straight lines, and their transpose, as one PyTorch operator.

It is defined here by torch operations, and `_backends/ct` registers faster kernels for it.
A ray `(start, slope, is_flat)` reads each row `r` at the column `start + slope·r`, by linear
interpolation. A flat ray reads the transposed image in the same way.
"""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.tracing import compiled_graph, plain

# Derived: each end of a line is padded with two zeros, so that a position beyond the image can be
# clamped to where it interpolates between zeros.
MARGIN = 2
SAMPLES_PER_PASS = 1 << 21  # tuned: bounds the memory of the torch implementation


def line_sums(
    value: Tensor, rays: Tensor, views: Tensor, size: tuple[int, int], adjoint: bool
) -> Tensor:
    """`(B, P, H, W)` to `(B, P, A, D)`, or back, for the tables of a `Beam`."""
    # `torch.func` and `torch.export` cannot take an opaque operator.
    is_opaque = value.numel() > 0 and (compiled_graph() or plain(value))
    return (operator if is_opaque else in_torch)(value, rays, views, *size, adjoint)


def in_torch(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    """The reference, a few rows at a time. Only a kernel that starts from pixels needs `views`."""
    side = max(height, width)
    if adjoint:
        sums, rows = value.flatten(2).unsqueeze(2), []
        for _, index, share in _samples(rays, side, value):
            blank = value.new_zeros(*value.shape[:2], index.shape[2], 2 * (side + 2 * MARGIN))
            index, after = index.expand(*value.shape[:2], -1, -1), sums * share
            rows.append(blank.scatter_add(3, index, sums - after).scatter_add(3, index + 1, after))
        return folded(torch.cat(rows, 2), height, width)
    lines, total = unfolded(value), value.new_zeros(())
    for part, index, share in _samples(rays, side, value):
        total = total + torch.lerp(*neighbours(lines[:, :, part], index), share).sum(2)
    return total.unflatten(2, rays.shape[2:])


def unfolded(images: Tensor) -> Tensor:
    """Row `r` beside column `r`, each in its margins: `(B, P, S, 2·(S + 2·MARGIN))`."""
    side = max(images.shape[2:])
    halves = [
        F.pad(half, (MARGIN, MARGIN + side - half.shape[3], 0, side - half.shape[2]))
        for half in (images, images.mT)
    ]
    return torch.cat(halves, 3)


def folded(lines: Tensor, height: int, width: int) -> Tensor:
    """The transpose of `unfolded`."""
    rows, columns = (half[..., MARGIN:] for half in lines.chunk(2, 3))
    return (rows[..., :height, :width] + columns[..., :width, :height].mT).contiguous()


def located(position: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """In a line of `length` within its margins: the entry before `position`, and the share of
    the one after."""
    position = position.nan_to_num(-MARGIN).clamp(-MARGIN, length)
    whole = position.detach().floor()
    return whole.long() + MARGIN, position - whole


def neighbours(lines: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of `lines` `(B, P, R, n)` at and after `index` `(G, 1, R, N)`."""
    index = index.expand(*lines.shape[:2], -1, -1)
    return lines.gather(3, index), lines[..., 1:].gather(3, index)


def passes(lines: int, samples: int, like: Tensor) -> list[slice]:
    """Parts of `range(lines)` that bound the memory, for `samples` a line in each plane."""
    planes = like.shape[0] * like.shape[1] if plain(like) else 1
    step = max(1, SAMPLES_PER_PASS // max(1, planes * samples))
    return [slice(first, min(first + step, lines)) for first in range(0, lines, step)]


def _samples(rays: Tensor, side: int, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For a few of the unfolded lines, where each ray meets them: `(G, 1, lines, A·D)`."""
    start, slope, is_flat = rays.flatten(2)[:, :, None, None].unbind(1)
    half = is_flat.long() * (side + 2 * MARGIN)
    rows = torch.arange(side, dtype=rays.dtype, device=rays.device)[:, None]
    for part in passes(side, start.shape[3], like):
        index, share = located(start + slope * rows[part], side)
        yield part, index + half, share


def _rays_gradient(images: Tensor, sums: Tensor, rays: Tensor) -> Tensor:
    """Of `⟨line_sums(images), sums⟩`."""
    lines, side = unfolded(images), max(images.shape[2:])
    rows = torch.arange(side, dtype=rays.dtype, device=rays.device)[:, None]
    to_start = to_slope = images.new_zeros(())
    for part, index, _ in _samples(rays, side, images):
        before, after = neighbours(lines[:, :, part], index)
        rise = after - before
        to_start, to_slope = to_start + rise.sum(2), to_slope + (rise * rows[part]).sum(2)
    table = torch.stack([to_start, to_slope, torch.zeros_like(to_start)], 2)
    return (table.unflatten(3, rays.shape[2:]) * sums[:, :, None]).sum(1).sum_to_size(rays.shape)


operator = torch.library.custom_op("torchpd::line_sums", in_torch, mutates_args=())


@operator.register_fake
def _result_like(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    return value.new_empty(*value.shape[:2], *((height, width) if adjoint else rays.shape[2:]))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    value, rays, views, *ctx.size, ctx.adjoint = inputs
    ctx.save_for_backward(value if rays.requires_grad else None, rays, views)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    value, rays, views = ctx.saved_tensors
    to_value = to_rays = None
    if ctx.needs_input_grad[0]:
        to_value = line_sums(gradient, rays, views, ctx.size, not ctx.adjoint)
    if ctx.needs_input_grad[1]:
        images, sums = (gradient, value) if ctx.adjoint else (value, gradient)
        to_rays = _rays_gradient(images, sums, rays)
    return to_value, to_rays, None, None, None, None


operator.register_autograd(_backward, setup_context=_save)
