"""The problems of `time_to_answer.py`: `fit(Ax, y) + weight·TV(x)`, at any size and image."""

import functools
import math
from typing import Any, NamedTuple

import skimage.data
import skimage.transform
import torch
from torch import Tensor

from torchpd.operators import MRI, Convolution, LinearMap, Operator, Radon, with_estimated_norm

TEST_IMAGE = "camera"
TRAINING_IMAGES = "astronaut", "coffee", "chelsea", "rocket", "coins", "moon"


class Case(NamedTuple):
    A: Operator
    y: Tensor
    weight: float
    truth: Tensor
    options: dict[str, Any]  # of TVLayer

    def to(self, device: torch.device) -> "Case":
        """An operator follows its input."""
        return self._replace(y=self.y.to(device), truth=self.truth.to(device))


def photograph(name: str, side: int) -> Tensor:
    pixels = skimage.transform.resize(getattr(skimage.data, name)(), (side, side))
    image = torch.tensor(pixels).float()
    return (image.mean(2) if image.ndim == 3 else image)[None, None]


def noisy(A: Operator, x: Tensor, level: float, weight: float) -> Case:
    y = A(x)
    return Case(A, y + level * torch.randn_like(y), weight, x, {})


def ct(side: int = 512, image: str = TEST_IMAGE) -> Case:
    """A fan beam with a view for every four pixels of the side, and noise of 0.5% of the side."""
    A = Radon(side, side // 4, source_distance=2.0 * side, detector_distance=1.0 * side)
    return noisy(A, photograph(image, side), 0.005 * side, side**2 / 4000)


def mri(side: int = 320, image: str = TEST_IMAGE) -> Case:
    """Eight coils on a ring, and a quarter of the lines."""
    line, turn = torch.linspace(-1, 1, side), torch.arange(8)[:, None, None] * math.pi / 4
    rows, columns = torch.meshgrid(line, line, indexing="ij")
    size = torch.exp(-((columns - turn.cos()) ** 2 + (rows - turn.sin()) ** 2))
    coils = torch.polar(size / size.norm(dim=0), columns * turn.sin() + 2 * rows * turn.cos())
    mask = (torch.rand(side) < 0.185) | (line.abs() < 0.08)
    x = torch.polar(photograph(image, side), rows * columns + rows)
    return noisy(MRI(mask, coils), x, 0.01, 0.004)


def radial(side: int = 128, image: str = TEST_IMAGE) -> Case:
    """Golden-angle spokes through torchkbnufft, as a black box with no density weights."""
    import torchkbnufft

    turns = torch.arange(side // 3)[:, None] * math.pi * (math.sqrt(5) - 1) / 2
    radius = torch.linspace(-math.pi, math.pi, 2 * side)
    path = torch.stack([radius * turns.cos(), radius * turns.sin()]).flatten(1)
    tables = torchkbnufft.calc_tensor_spmatrix(path, (side, side))

    @functools.cache
    def transform(kind: Any, device: torch.device) -> Any:
        module, matrices = kind((side, side)).to(device), tuple(t.to(device) for t in tables)
        return functools.partial(module, omega=path.to(device), interp_mats=matrices, norm="ortho")

    A = LinearMap(
        lambda x: transform(torchkbnufft.KbNufft, x.device)(x),
        lambda y: transform(torchkbnufft.KbNufftAdjoint, y.device)(y),
    )
    x = photograph(image, side) + 0j
    return noisy(with_estimated_norm(A, x), x, 0.01, 0.004)


def blur(side: int = 256, image: str = TEST_IMAGE) -> Case:
    """A curved stroke of 15×15, cropped to where the kernel lies wholly in the image."""
    along, grid = torch.linspace(-1, 1, 60)[:, None, None], torch.arange(15.0) - 7
    squares = (grid[:, None] - 5 * along) ** 2 + (grid - 3 * (3 * along).sin()) ** 2
    kernel = torch.exp(-squares).sum(0)
    return noisy(Convolution(kernel / kernel.sum(), "valid"), photograph(image, side), 0.01, 0.002)


def poisson(side: int = 64, image: str = TEST_IMAGE) -> Case:
    """A ball of the photograph, of up to 100 photons a voxel, under a microscope's blur."""
    line, taps = torch.linspace(-1, 1, side), torch.arange(9.0) - 4
    inside = line[::2, None, None] ** 2 + line[:, None] ** 2 + line**2 < 0.7
    x = 5 + 95 * photograph(image, side)[:, :, None] * inside
    kernel = torch.exp(-(taps[:, None, None] ** 2 / 8 + (taps[:, None] ** 2 + taps**2) / 3))
    A = Convolution(kernel / kernel.sum(), dimensions=3)
    return Case(A, torch.poisson(A(x)), 0.01, x, {"data": "poisson", "bounds": (0, None)})


CASES = {"ct": ct, "mri": mri, "radial": radial, "blur": blur, "poisson": poisson}
