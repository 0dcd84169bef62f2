"""The photographs that training and scoring use when they are given none."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from torch import Tensor

from torchpd.training._io.folders import Reading, images_of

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
BUILT_IN_HELD_OUT = 3  # the last images, which a run holds out by default


def clean_images(folder: str | None, reading: Reading) -> Iterator[tuple[str, Tensor]]:
    """The images in `folder`, or the built-in ones."""
    if folder is not None:
        return images_of(Path(folder), reading)
    root = Path(str(resources.files("skimage.data")))
    return images_of(root, reading, [root / name for name in BUILT_IN])
