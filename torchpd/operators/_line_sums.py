"""Sums of an image along straight lines, their transpose, and smearing, in torch operations.

A ray `(start, slope, is_flat)` reads each row `r` at the column `start + slope·r`, by linear
interpolation. A flat ray reads the transposed image in the same way.
"""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.tracing import plain

PROJECT, SPREAD, SMEAR = range(3)  # the jobs of `ray_sums`: `SPREAD` is the transpose of `PROJECT`
# Derived: each end of a line is padded with two zeros, so that a position beyond the image can be
# clamped to where it interpolates between zeros.
MARGIN = 2
SAMPLES_PER_PASS = 1 << 21  # tuned: bounds the memory of the torch implementation


def project(images: Tensor, rays: Tensor) -> Tensor:
    """`(B, P, H, W)` to `(B, P, A, D)`, a few rows at a time."""
    lines, total = unfolded(images), images.new_zeros(())
    for part, index, share in _samples(rays, lines.shape[2], images):
        total = total + torch.lerp(*neighbours(lines[:, :, part], index), share).sum(2)
    return total.unflatten(2, rays.shape[2:])


def spread(sums: Tensor, rays: Tensor, height: int, width: int) -> Tensor:
    """The transpose of `project`."""
    side, sums, rows = max(height, width), sums.flatten(2).unsqueeze(2), []
    for _, index, share in _samples(rays, side, sums):
        blank = sums.new_zeros(*sums.shape[:2], index.shape[2], 2 * (side + 2 * MARGIN))
        index, after = index.expand(*sums.shape[:2], -1, -1), sums * share
        rows.append(blank.scatter_add(3, index, sums - after).scatter_add(3, index + 1, after))
    return folded(torch.cat(rows, 2), height, width)


def smear(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    """For each pixel, the sum over views of the line at its shadow, times its magnification²."""
    across, down = pixels(height, width, lines)
    a, b, c, d, centre = views[:, None, :, :, None].unbind(3)
    zoom = 1 / (1 + c * across + d * down)
    values = sampled(lines, centre + (a * across + b * down) * zoom)
    return (values * zoom**2).sum(2).unflatten(2, (height, width))


def image_and_scan(value: Tensor, size: Sequence[int], job: int) -> tuple[Sequence[int], ...]:
    """The sizes of the image and of the scan, for a `job` that takes `value` to that `size`."""
    return (value.shape[2:], size) if job == PROJECT else (size, value.shape[2:])


def pixels(height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """How far across and down from the centre each pixel is: `(H·W,)`."""
    down, across = (numbers(n, like) - (n - 1) / 2 for n in (height, width))
    return across.flatten().repeat(height), down.expand(height, width).flatten()


def numbers(count: int, like: Tensor) -> Tensor:
    """`range(count)` as a column."""
    return torch.arange(count, dtype=like.dtype, device=like.device)[:, None]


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
    """The entries of `lines` `(B, P, R, n, ...)` at and after `index` `(G, 1, R, m, ...)`."""
    index = index.expand(*lines.shape[:2], *index.shape[2:])
    return lines.gather(3, index), lines[:, :, :, 1:].gather(3, index)


def sampled(lines: Tensor, positions: Tensor) -> Tensor:
    """`lines` `(B, P, R or 1, n, ...)` along their axis `n`, at `positions` `(G, 1, R, m, ...)`."""
    index, share = located(positions, lines.shape[3])
    padded = F.pad(lines, (0, 0) * (lines.ndim - 4) + (MARGIN, MARGIN))
    padded = padded.expand(-1, -1, index.shape[2], *padded.shape[3:])
    return torch.lerp(*neighbours(padded, index), share)


def passes(lines: int, samples: int, like: Tensor) -> list[slice]:
    """Parts of `range(lines)` that bound the memory, for `samples` a line in each plane."""
    planes = like.shape[0] * like.shape[1] if plain(like) else 1
    step = max(1, SAMPLES_PER_PASS // max(1, planes * samples))
    return [slice(first, min(first + step, lines)) for first in range(0, lines, step)]


def _samples(rays: Tensor, side: int, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For a few of the unfolded lines, where each ray meets them: `(G, 1, lines, A·D)`."""
    start, slope, is_flat = rays.flatten(2)[:, :, None, None].unbind(1)
    half = is_flat.long() * (side + 2 * MARGIN)
    rows = numbers(side, rays)
    for part in passes(side, start.shape[3], like):
        index, share = located(start + slope * rows[part], side)
        yield part, index + half, share


def rays_gradient(images: Tensor, sums: Tensor, rays: Tensor) -> Tensor:
    """Of `⟨project(images, rays), sums⟩`."""
    lines, side = unfolded(images), max(images.shape[2:])
    rows = numbers(side, rays)
    to_start = to_slope = images.new_zeros(())
    for part, index, _ in _samples(rays, side, images):
        before, after = neighbours(lines[:, :, part], index)
        rise = after - before
        to_start, to_slope = to_start + rise.sum(2), to_slope + (rise * rows[part]).sum(2)
    table = torch.stack([to_start, to_slope, torch.zeros_like(to_start)], 2)
    return (table.unflatten(3, rays.shape[2:]) * sums[:, :, None]).sum(1).sum_to_size(rays.shape)
