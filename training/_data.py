"""Clean images for training and evaluation."""

import sys
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.training._images import read_image, with_channels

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


def say(message: str) -> None:
    print(message, file=sys.stderr)


def files_in(folder: Path) -> list[Path]:
    """Every file below `folder` that is not hidden, in order."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder at {folder}")
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(folder / p for p in found if not any(part.startswith(".") for part in p.parts))


def clean_images(folder: str | None, channels: int | None) -> Iterator[tuple[str, Tensor]]:
    """The images in `folder`, or the built-in ones. What cannot be read is skipped, and said."""
    root = Path(str(resources.files("skimage.data")) if folder is None else folder)
    paths = [root / name for name in BUILT_IN] if folder is None else files_in(root)
    failures = []
    for path in paths:
        try:
            image = read_image(path)
        except (ValueError, OSError) as error:
            failures.append(str(error))
        else:
            yield str(path.relative_to(root)), with_channels(image, channels or len(image))
    if len(failures) == len(paths):
        cause = f"; {failures[0]}" if failures else ": the folder is empty"
        raise ValueError(f"found no images in {root}{cause}")
    for failure in failures:
        say(f"skipped: {failure}")


def resized(image: Tensor, size: tuple[int, int]) -> Tensor:
    if image.shape[1:] == size:
        return image
    return F.interpolate(image[None].float(), size, mode="bicubic", antialias=True)[0].clamp(0, 1)


def _scaled(image: Tensor, scale: float) -> Tensor:
    height, width = (max(1, round(scale * side)) for side in image.shape[1:])
    return resized(image, (height, width))


class TrainingSet:
    """Random patches of all but the last `holdout` images, which are kept `for_scoring`."""

    def __init__(self, folder: str | None, channels: int, patch: int, holdout: int | None) -> None:
        # Colour sources are kept, so that each patch can take another mix of their channels.
        images = {
            name: _scaled(image, min(1, LONGEST_SIDE / max(image.shape))).half()
            for name, image in clean_images(folder, None)
        }
        small = [name for name, image in images.items() if min(image.shape[1:]) < patch]
        if len(small) == len(images):
            raise ValueError(f"every image is smaller than a patch of {patch}; lower --patch")
        for name in small:
            say(f"skipped: {name} is smaller than a patch of {patch} pixels")
            del images[name]
        if holdout is None:
            holdout = BUILT_IN_HELD_OUT if folder is None else min(4, (len(images) + 2) // 4)
        if holdout >= len(images):
            raise ValueError(
                f"--holdout {holdout} leaves none of the {len(images)} images to train on"
            )
        names = list(images)
        self.names, held_out = names[: len(names) - holdout], names[len(names) - holdout :]
        self.for_scoring = {
            name: with_channels(images[name].float(), channels) for name in held_out or names[-1:]
        }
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

    def batch(self, size: int, generator: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.odds, size, replacement=True, generator=generator)
        draws = torch.rand(size, 12, generator=generator).tolist()
        return torch.stack(
            [self._patch(self.sources[i], d) for i, d in zip(chosen, draws, strict=True)]
        )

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
