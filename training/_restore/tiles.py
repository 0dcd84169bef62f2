"""Restores a large image in overlapping tiles, so that memory stays bounded."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from torchpd.training._tasks.base import Window

TILE, OVERLAP = 512, 48  # pixels; tuned, so that seams stay under one step of eight bits


def in_tiles(
    restore: Callable[[Window], Tensor], y: Tensor, overlap: int, factor: int = 1
) -> Tensor:
    """The image, `factor` times the size of `y`, from `restore` of each window of `y`."""
    x, side = torch.empty(*y.shape[:-2], *(factor * n for n in y.shape[-2:])), -(-TILE // factor)
    corners = list(itertools.product(*(range(0, n, side) for n in y.shape[-2:])))

    def kept(start: int) -> slice:
        return slice(factor * start, factor * (start + side))

    for top, left in tqdm(corners, unit="tile", delay=2, leave=False, disable=None):
        window = (slice(max(0, at - overlap), at + side + overlap) for at in (top, left))
        tile = restore((..., *window))[..., kept(min(top, overlap)), kept(min(left, overlap))]
        x[..., kept(top), kept(left)] = tile
    return x
