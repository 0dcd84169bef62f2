"""Clean images for training and evaluation."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.training._io.folders import Reading, images_of, say
from torchpd.training._io.images import with_channels

# scikit-image's CC0 and public-domain photographs, and how often each is drawn: the textures and
# the soft scientific images would otherwise outweigh the few everyday scenes.
BUILT_IN = {
    "astronaut.png": 6,
    "coffee.png": 5,
    "rocket.jpg": 3,
    "ihc.png": 2,
    "grass.png": 2,
    "gravel.png": 2,
    "brick.png": 1,
    "text.png": 1,
    "hubble_deep_field.jpg": 1,
    "retina.jpg": 1,
    "coins.png": 2,
    "chelsea.png": 4,
    "camera.png": 6,
}
BUILT_IN_HELD_OUT = 3
LONGEST_SIDE = 1024  # larger training images are shrunk, to bound memory
SCALES = (1.0, 0.75, 0.55, 0.4)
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


def clean_images(folder: str | None, reading: Reading) -> Iterator[tuple[str, Tensor]]:
    """The images in `folder`, or the built-in ones."""
    if folder is not None:
        return images_of(Path(folder), reading)
    root = Path(str(resources.files("skimage.data")))
    return images_of(root, reading, [root / name for name in BUILT_IN])


def split(sides: dict[str, int], patch: int, holdout: int | None) -> tuple[list[str], list[str]]:
    """Of images with these shorter `sides`, the names to train on and those to score on."""
    names = [name for name, side in sides.items() if side >= patch]
    if not names:
        raise ValueError(f"every image is smaller than a patch of {patch}; lower --patch")
    for name in sorted(sides.keys() - names):
        say(f"skipped: {name} is smaller than a patch of {patch} pixels")
    holdout = min(4, (len(names) + 2) // 4) if holdout is None else holdout
    if holdout >= len(names):
        raise ValueError(f"--holdout {holdout} leaves none of the {len(names)} images to train on")
    return names[: len(names) - holdout], names[-max(1, holdout) :]


def resized(image: Tensor, size: tuple[int, int]) -> Tensor:
    if image.shape[1:] == size:
        return image
    return F.interpolate(image[None].float(), size, mode="bicubic", antialias=True)[0].clamp(0, 1)


def _scaled(image: Tensor, scale: float) -> Tensor:
    height, width = (max(1, round(scale * side)) for side in image.shape[1:])
    return resized(image, (height, width))


class TrainingSet:
    """Random patches of all but the last `holdout` images, which are kept `for_scoring`."""

    def __init__(
        self, folder: str | None, reading: Reading, channels: int, patch: int, holdout: int | None
    ) -> None:
        # Colour sources are kept, so that each patch can take another mix of their channels.
        images = {
            name: _scaled(image, min(1, LONGEST_SIDE / max(image.shape))).half()
            for name, image in clean_images(folder, reading)
        }
        holdout = BUILT_IN_HELD_OUT if holdout is None and folder is None else holdout
        sides = {name: min(image.shape[1:]) for name, image in images.items()}
        self.names, scored = split(sides, patch, holdout)
        self.for_scoring = {name: with_channels(images[name].float(), channels) for name in scored}
        self.channels, self.patch = channels, patch
        self.sources: list[Tensor] = []
        odds = []
        for name in self.names:
            often = BUILT_IN[name] if folder is None else 1
            for scale in SCALES:
                if min(images[name].shape[1:]) * scale >= patch:
                    self.sources.append(_scaled(images[name], scale).half())
                    odds.append(often * scale * (0.25 if len(images[name]) < channels else 1))
        self.odds = torch.tensor(odds)

    def batch(self, size: int, step: int, generator: torch.Generator) -> Batch:
        chosen = torch.multinomial(self.odds, size, replacement=True, generator=generator)
        draws = torch.rand(size, 12, generator=generator).tolist()
        patches = [self._patch(self.sources[i], d) for i, d in zip(chosen, draws, strict=True)]
        return Batch(torch.stack(patches))

    def _patch(self, image: Tensor, draws: list[float]) -> Tensor:
        """A crop in a random orientation, mix of colours, contrast and brightness."""
        top, left = (
            int(u * (n - self.patch + 1)) for u, n in zip(draws[:2], image.shape[1:], strict=True)
        )
        patch = image[:, top : top + self.patch, left : left + self.patch].float()
        patch = patch.flip([axis for axis in (1, 2) if draws[1 + axis] < 0.5])
        patch = patch.mT if draws[4] < 0.5 else patch
        mix = torch.tensor(draws[5 : 5 + len(patch)]) + 0.01
        if self.channels == 1:
            patch = torch.einsum("c,chw->hw", mix / mix.sum(), patch)[None]
        else:
            patch = (patch[mix.argsort()] if draws[8] < 0.5 else patch).expand(3, -1, -1)
        low, span = patch.min(), patch.max() - patch.min()
        gain = torch.minimum(torch.tensor(0.7 * 2 ** draws[9]), 1 / span)
        patch = (patch - low) * gain + draws[10] * (1 - gain * span)
        return 1 - patch if draws[11] < 0.25 else patch
