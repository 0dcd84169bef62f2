"""The noise of cameras and microscopes, simulated on clean patches `(3, H, W)` in [0, 1]."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torchpd.layers import TVLayer
from torchpd.layers.noise._levels import Grain, grain_of
from torchpd.training._io.images import resized, with_channels
from torchpd.training._tasks.draws import Draws

# Every number here is tuned, so that the noise resembles that of real photographs.
KINDS = {"sensor": 0.575, "white": 0.25, "counts": 0.04, "clean": 0.12, "soft": 0.015}
GREY = 0.2  # the part of the photographs that have no colour
MARGIN = 8  # pixels; noise is made larger and cut, so that its borders are like the rest


@torch.no_grad()
def photographed(images: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Noisy pictures `(B, C, H, W)` of `images`, the scenes that they show, and levels `(B,)`."""
    draws = Draws(generator)
    shots = [_shot(image.cpu().expand(3, -1, -1), draws) for image in images]
    y, truth = (torch.stack(part).to(images.device) for part in zip(*shots, strict=True))
    y, truth = (y, truth) if images.shape[1] == 3 else (y[:, 1:2], truth[:, 1:2])
    return y, truth, _level(y, truth, generator)


def _level(y: Tensor, truth: Tensor, generator: torch.Generator) -> Tensor:
    """The level that would be estimated from the whole photograph, not just from this patch.

    A whole photograph may have quieter blocks, and a clean one is usually sharp somewhere.
    """
    fine, coarse, softness = grain_of(y)
    scatter, chance = torch.rand(2, len(y), generator=generator).to(y.device)
    is_crisp = (y == truth).flatten(1).all(1) & (chance < 0.9)
    return Grain(fine, coarse * 0.3**scatter * 0.96, softness * ~is_crisp).level


def _shot(scene: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    kind, is_grey = draws.choice(KINDS), draws.chance(GREY)
    if kind == "counts":
        return _counted(scene, draws)
    if kind == "white":
        scene = _grey(scene) if is_grey else scene
        y = scene + draws.between(2, 50) / 255 * draws.normal(scene[: 1 if is_grey else 3].shape)
        return _bytes(y) / 255 if draws.chance(0.3) else y, scene
    if kind in ("clean", "soft"):
        scene = _enlarged(scene, draws.between(1, 2.5)) if kind == "soft" else scene
        y = scene = _jpeg(scene, draws.between(70, 100), draws) if draws.chance(0.4) else scene
    else:
        # The photographs have grain of their own, which a model would learn to keep.
        scene = TVLayer(20, None)(scene[None], weight=draws.between(0.001, 0.045))[0]
        if draws.chance(0.85):  # at full size, a camera's pixels are finer than its lens can fill
            scene = blurred(_enlarged(scene, draws.between(1.2, 3)), draws.between(0.3, 1))
        scene = scene.clamp(0, 1) * draws.between(0.35, 1)
        y = scene.lerp(_through_mosaic(scene), draws.between(0, 1) ** 2)
        halos = 0.5 * draws.between(0, 1) ** 2 * (scene - blurred(scene, 1.0))
        y = y + halos + _sensor_noise(scene, draws)
        y = _jpeg(y, draws.between(70, 98), draws) if draws.chance(0.65) else _bytes(y) / 255
    return (_grey(y), _grey(scene)) if is_grey else (y, scene)


def _sensor_noise(scene: Tensor, draws: Draws) -> Tensor:
    """Shot and read noise after demosaicing, a colour matrix, smoothing and a tone curve."""
    size = scene.shape[1:]
    zoom = draws.around(0.7, 2.2) if draws.chance(0.5) else 1.0
    rows, columns = (2 * math.ceil(side / zoom / 2) + 2 * MARGIN for side in size)
    gains = torch.tensor([draws.between(1, 1.7), 1, draws.between(1, 1.7)])[:, None, None]
    noise = _demosaiced(draws.normal((rows, columns)), gains, draws.chance(0.6))
    luma = _grey(noise)[:1]
    chroma = (noise - luma) * draws.around(0.4, 2)
    if draws.chance(0.75):  # the camera's own noise reduction leaves the coarse grain
        luma = blurred(luma, draws.between(0.3, 1.3)).lerp(luma, draws.between(0, 0.4))
        width = draws.around(0.7, 4)
        blotches = blurred(chroma, width) * width ** draws.between(0, 1)
        chroma = blotches.lerp(chroma, draws.between(0, 0.7) ** 2)
    noise = luma + chroma
    if draws.chance(0.3):  # sharpening
        noise = noise + draws.between(0, 1.5) * (luma - blurred(luma, 1.2))
    noise = resized(noise, [round(zoom * rows), round(zoom * columns)])
    noise = transforms.center_crop(noise, list(size))
    # The tone curve `light^(1/gamma)` multiplies the noise by its slope.
    gamma, toe = draws.between(1.6, 2.4), draws.around(0.03, 0.3)
    shown = blurred(scene, 0.7).lerp(_grey(scene), draws.between(0.3, 1)) + toe
    deviation = (shown**gamma + draws.around(1e-3, 0.1)).sqrt() * shown ** (1 - gamma)
    noise = noise * deviation * (1.05 - shown + toe).clamp(0.05, 1) ** draws.between(0, 0.7)
    if draws.chance(0.8):  # the camera smooths flat parts most, and leaves grain along edges
        edges = blurred(_grey(scene - blurred(scene, 1.5))[:1].abs(), 2.0)
        noise = noise * (1 + draws.between(0, 5) * edges / (edges + draws.around(0.003, 0.03)))
    level = draws.around(3, 13) if draws.chance(0.92) else draws.between(13, 24)
    return noise * (level / 255 / noise.square().mean().sqrt())


def _through_mosaic(scene: Tensor) -> Tensor:
    """With the false colours that demosaicing leaves at edges."""
    padded = F.pad(scene, (2, 2, 2, 2), "reflect")
    return _demosaiced(padded, torch.ones(()), follows_green=True)[:, 2:-2, 2:-2]


def _demosaiced(raw: Tensor, gains: Tensor, follows_green: bool) -> Tensor:
    """A Bayer mosaic, interpolated in each colour, or in its differences from green."""
    sites = torch.zeros(3, *raw.shape[-2:])
    sites[0, ::2, ::2] = sites[2, 1::2, 1::2] = 1
    sites[1] = 1 - sites[0] - sites[2]
    raw = (raw * gains * sites).sum(0)
    tent, cross = [[1, 2, 1], [2, 4, 2], [1, 2, 1]], [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    kernels = torch.tensor([tent, cross, tent])[:, None] / 4
    plain = F.conv2d(raw * sites, kernels, padding=1, groups=3)
    if not follows_green:
        return plain
    return plain[1] + F.conv2d((raw - plain[1]) * sites, kernels, padding=1, groups=3)


def _counted(scene: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """A microscope's photon counts, often of bright things on a dark ground."""
    scene = _grey(scene)[:1] if draws.chance(0.8) else scene
    if draws.chance(0.6):
        scene = (scene - scene.median() * draws.between(0.5, 1.1)).clamp(min=0)
        scene = scene / scene.max().clamp(min=0.05) + draws.around(0.005, 0.1)
    scene = blurred(scene, draws.between(0.3, 2)) * draws.between(0.3, 0.9)
    photons = draws.around(10, 1000)
    counts = torch.poisson(scene * photons, draws.generator)
    y = counts + draws.around(0.1, 3) * draws.normal(scene.shape)
    return (y / photons).expand(3, -1, -1), scene.expand(3, -1, -1)


def _jpeg(image: Tensor, quality: float, draws: Draws) -> Tensor:
    """With the grid of blocks anywhere, as it is in a crop."""
    top, left = (int(draws.between(0, 16)) for _ in range(2))
    padded = F.pad(image, (left, 0, top, 0), "replicate")
    coded: Tensor = transforms.jpeg(_bytes(padded), round(quality))
    return coded[:, top:, left:] / 255


def _bytes(image: Tensor) -> Tensor:
    return (255 * image).round().clamp(0, 255).to(torch.uint8)


def _grey(image: Tensor) -> Tensor:
    return with_channels(image, 1).expand_as(image)


def blurred(image: Tensor, deviation: float) -> Tensor:
    side = 2 * min(math.ceil(2.5 * deviation), min(image.shape[1:]) - 1) + 1
    for size in ([side, 1], [1, side]):
        image = transforms.gaussian_blur(image, size, [deviation, deviation])
    return image


def _enlarged(image: Tensor, zoom: float) -> Tensor:
    part = transforms.center_crop(image, [max(1, round(side / zoom)) for side in image.shape[1:]])
    return resized(part, image.shape[1:]).clamp(0, 1)
