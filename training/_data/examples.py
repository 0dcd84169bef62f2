"""What a trainer draws its batches from."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpd.training._messages import say

Images = dict[str, Tensor]


class Batch(NamedTuple):
    """Clean images, with their measurements and the noise `(B,)` in those, unless simulated."""

    truth: Tensor
    y: Tensor | None = None
    noise: Tensor | None = None


class Examples(Protocol):
    """What a trainer draws from. A run resumes only on examples of the same `names`."""

    names: list[str]

    def batch(self, size: int, step: int, generator: torch.Generator) -> Batch: ...


def split(sides: dict[str, int], patch: int, holdout: int | None) -> tuple[list[str], list[str]]:
    """Of images with these shorter `sides`, the names to train on and those to score on."""
    names = [name for name, side in sides.items() if side >= patch]
    if not names:
        raise ValueError(f"every image is smaller than a patch of {patch}; lower `patch`")
    for name in sorted(sides.keys() - names):
        say(f"skipped: {name} is smaller than a patch of {patch} pixels")
    holdout = min(4, (len(names) + 2) // 4) if holdout is None else holdout
    if holdout >= len(names):
        raise ValueError(f"`holdout` {holdout} leaves none of the {len(names)} images to train on")
    return names[: len(names) - holdout], names[-max(1, holdout) :]
