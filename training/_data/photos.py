"""Random patches of clean images."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2 import functional as transforms

from torchpd.training._data.built_in import BUILT_IN, BUILT_IN_HELD_OUT, clean_images
from torchpd.training._data.examples import Batch, split
from torchpd.training._io.folders import Reading
from torchpd.training._io.images import resized, with_channels
from torchpd.training._options import RunOptions

LONGEST_SIDE = 1024  # tuned: larger images are shrunk, to bound memory
# The rest are tuned on the shipped models.
SCALES = (1.0, 0.8, 0.65, 0.52, 0.42, 0.33)
CELL = 16  # pixels; detail is measured on a grid of this
FLAT_DETAIL = 0.008  # added to each cell's detail, so that flat ones are drawn too
COARSE_COLOUR = 0.65  # of the patches; shrunk photographs have finer colour than most files do
SHARPENING = 1.2  # at most; most files are crisper than these, by their camera or their editor
MARK = "built-in "  # tells the built-in photographs from a folder's own


class Photos:
    """Random patches of all but the last `holdout` images, which are kept `for_scoring`. They are
    drawn more often where there is detail, since much of a photograph is flat or out of focus.

    torchvision's random transforms draw from the global generator. Its functions draw nothing,
    so a batch depends on the given generator alone, and a run resumes exactly.
    """

    def __init__(self, options: RunOptions, reading: Reading) -> None:
        self.channels, self.patch = channels, patch = options.channels, options.patch
        images = {name: _bounded(image) for name, image in clean_images(options.data, reading)}
        holdout = options.holdout
        if options.built_in and options.data is not None:
            found = clean_images(None, Reading())
            images |= {MARK + name: _bounded(image) for name, image in found}
        if holdout is None and (options.built_in or options.data is None):
            holdout = BUILT_IN_HELD_OUT
        sides = {name: min(image.shape[1:]) for name, image in images.items()}
        self.names, scored = split(sides, patch, holdout)
        self.for_scoring = {name: with_channels(images[name].float(), channels) for name in scored}
        self.sources: list[Tensor] = []
        self.places: list[Tensor] = []
        odds = []
        for name in self.names:
            image = images[name]
            is_built_in = options.data is None or name.startswith(MARK)
            often = BUILT_IN[name.removeprefix(MARK)] / 4 if is_built_in else 1
            for scale in SCALES:
                size = [round(scale * side) for side in image.shape[1:]]
                if min(size) >= patch:
                    source = resized(image.float(), size)
                    self.sources.append(source.clamp(0, 1).half())
                    self.places.append(self._detail(source))
                    rarity = scale * (4 if len(image) < channels else 1) / often
                    odds.append(source[0].numel() * self.places[-1].mean() / rarity)
        self.odds = torch.stack(odds)

    def batch(self, size: int, step: int, generator: torch.Generator) -> Batch:
        chosen = torch.multinomial(self.odds, size, replacement=True, generator=generator)
        return Batch(torch.stack([self._patch(index, generator) for index in chosen.tolist()]))

    def _detail(self, source: Tensor) -> Tensor:
        """The odds of a patch that starts in each cell."""
        grey = source.mean(0, keepdim=True)
        slopes = grey.diff(dim=1, append=grey[:, -1:]).abs()
        slopes = slopes + grey.diff(dim=2, append=grey[..., -1:]).abs()
        return F.avg_pool2d(slopes, self.patch, CELL)[0].clamp(max=0.12) + FLAT_DETAIL

    def _patch(self, index: int, generator: torch.Generator) -> Tensor:
        """A crop in a random orientation, mix of colours, sharpness, tone curve and contrast."""
        source, places = self.sources[index], self.places[index]
        cell = int(torch.multinomial(places.flatten(), 1, generator=generator))
        draws = torch.rand(14, generator=generator).tolist()
        row, column = divmod(cell, places.shape[1])
        top = min(int(CELL * (row + draws[0])), source.shape[1] - self.patch)
        left = min(int(CELL * (column + draws[1])), source.shape[2] - self.patch)
        patch = transforms.crop(source, top, left, self.patch, self.patch).float()
        patch = transforms.horizontal_flip(patch) if draws[2] < 0.5 else patch
        patch = transforms.vertical_flip(patch) if draws[3] < 0.5 else patch
        patch = patch.mT if draws[4] < 0.5 else patch
        mix = torch.tensor(draws[5 : 5 + len(patch)]) + 0.01
        if self.channels == 1:
            patch = torch.einsum("c,chw->hw", mix / mix.sum(), patch)[None]
        elif len(patch) == 1:
            patch = patch.expand(3, -1, -1)
        else:
            order = mix.argsort().tolist() if draws[8] < 0.25 else [0, 1, 2]
            patch = transforms.permute_channels(patch, order)
            patch = transforms.adjust_saturation(patch, 0.6 + 0.6 * draws[9])
            patch = _with_coarse_colour(patch) if draws[11] < COARSE_COLOUR else patch
        patch = _sharpened(patch, SHARPENING * draws[12] ** 1.5).clamp(0, 1)
        patch = transforms.adjust_gamma(patch, 1.4 ** (2 * draws[13] - 1))
        gain = min(0.8 + 0.6 * draws[10], 1 / max(float(patch.max()), 1e-3))
        return gain * patch


def _sharpened(patch: Tensor, amount: float) -> Tensor:
    """In brightness alone."""
    grey = patch.mean(0, keepdim=True)
    return patch + amount * (grey - F.avg_pool2d(grey, 3, 1, 1, count_include_pad=False))


def _with_coarse_colour(patch: Tensor) -> Tensor:
    """With colour at half the resolution of brightness, as JPEG and demosaicing leave it."""
    grey, size = transforms.rgb_to_grayscale(patch), list(patch.shape[1:])
    halved = F.avg_pool2d(patch - grey, 2, ceil_mode=True)
    coarse: Tensor = grey + transforms.resize(halved, size)
    return coarse.clamp(0, 1)


def _bounded(image: Tensor) -> Tensor:
    if (scale := LONGEST_SIDE / max(image.shape)) < 1:
        size = [max(1, round(scale * side)) for side in image.shape[1:]]
        image = resized(image, size).clamp(0, 1)
    return image.half()
