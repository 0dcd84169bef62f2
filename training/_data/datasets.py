"""Batches from any torch `Dataset`, which depend only on the seed and the step."""

import dataclasses
import functools
import itertools
import os
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchpd.layers import estimate_noise
from torchpd.training._data.examples import Batch
from torchpd.training._data.pairs import CLEAN, MEASURED, Pair, patch_of, side_of
from torchpd.training._io.images import with_channels
from torchpd.training._options import RunOptions

WHOLE = 0  # a patch of this size means the whole image
Dataset = Any  # anything with `__len__` and `__getitem__`, or any iterable


class DatasetExamples:
    """Random patches of the items, or the items `WHOLE`."""

    def __init__(self, dataset: Dataset, options: RunOptions, paired: bool) -> None:
        self.dataset, self.options, self.paired = dataset, options, paired
        self.task = options.forward_model()
        self.is_stream = _is_stream(dataset)
        self.names = ["a stream" if self.is_stream else f"{len(dataset)} items"]
        self.stream = _repeated(dataset)
        self.streamed_steps = 0

    def batch(self, size: int, step: int, generator: torch.Generator) -> Batch:
        pairs = [self._pair(item) for item in self._drawn(size, step)]
        needs_level = self.paired and self.task.is_denoising
        levels = [estimate_noise(p.y[None]) if needs_level else torch.zeros(1) for p in pairs]
        options = self.options
        if self.task.is_denoising:  # a small image should not end a long run
            side = min(options.patch, *(min(pair.truth.shape[-2:]) for pair in pairs))
            options = dataclasses.replace(options, patch=side)
        if options.patch != WHOLE:
            pairs = [patch_of(pair, options, generator) for pair in pairs]
        if len(shapes := {tuple(pair.truth.shape) for pair in pairs}) > 1:
            hint = "give a patch, or resize them" if options.patch == WHOLE else "lower patch"
            raise ValueError(f"a batch needs images of one shape, got {sorted(shapes)}; {hint}")
        y, truth = (torch.stack(side) for side in zip(*pairs, strict=True))
        if not (y.isfinite().all() and truth.isfinite().all()):
            raise ValueError(f"an item that step {step} drew has values that are NaN or infinite")
        return Batch(truth, y, torch.cat(levels)) if self.paired else Batch(truth)

    def _drawn(self, size: int, step: int) -> list[object]:
        if self.is_stream:
            # A resumed run plays the stream again up to its step.
            for earlier in range(self.streamed_steps, step + 1):
                with _seeded(self.options.seed, earlier):
                    items = list(itertools.islice(self.stream, size))
            self.streamed_steps = step + 1
            return items
        count = len(self.dataset)
        places = [divmod(place, count) for place in range(step * size, (step + 1) * size)]
        orders = {epoch: _order(self.options.seed, epoch, count) for epoch, _ in places}
        with _seeded(self.options.seed, step):
            return [self.dataset[int(orders[epoch][place])] for epoch, place in places]

    def _pair(self, item: object) -> Pair:
        parts = _parts(item)
        if self.paired and len(parts) < 2:
            raise ValueError("with paired=True, each item must be (measured, clean)")
        truth = self._in_channels(as_image(parts[self.paired]))
        if not self.paired:
            return Pair(truth, truth)
        if not self.task.is_denoising:  # the user's operator may give any shape
            return Pair(as_tensor(parts[0]), truth)
        pair = Pair(self._in_channels(as_image(parts[0])), truth)
        pair.check("an item", self.task)
        return pair

    def _in_channels(self, image: Tensor) -> Tensor:
        is_picture = image.ndim == 3 and len(image) in (1, 3) and self.task.is_denoising
        return with_channels(image, self.options.channels) if is_picture else image


def first_item(dataset: Dataset) -> tuple[object, ...]:
    """Its parts. The global generators are left as they were."""
    if isinstance(dataset, DataLoader | str | os.PathLike):
        kind = type(dataset).__name__
        raise TypeError(f"dataset must be a Dataset or a sequence of images, got a {kind}")
    with _seeded(0, 0):
        if not _is_stream(dataset) and len(dataset) == 0:
            raise ValueError("the dataset is empty")
        return _parts(next(_repeated(dataset)) if _is_stream(dataset) else dataset[0])


def is_image(value: object) -> bool:
    return isinstance(value, Image.Image) or getattr(value, "ndim", 0) >= 2


def as_tensor(value: object) -> Tensor:
    """In single precision, with white at 1 for unsigned integers."""
    if isinstance(value, Image.Image):
        if not value.mode.startswith(("I", "F")):  # which have more than 8 bits
            value = value.convert("L" if value.mode in ("1", "L", "LA") else "RGB")
        pixels = np.asarray(value, np.uint16 if value.mode[0] == "I" else None)
        value = np.atleast_3d(pixels).transpose(2, 0, 1)
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value.copy())
    if not isinstance(value, Tensor):
        kind = type(value).__name__
        raise TypeError(f"an image must be a tensor, an array or a PIL image, got a {kind}")
    tensor = value.as_subclass(Tensor).detach()
    if tensor.dtype in (torch.uint8, torch.uint16):
        return tensor.float() / torch.iinfo(tensor.dtype).max
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def as_image(value: object) -> Tensor:
    """`(C, H, W)`, from that, `(H, W)` or `(H, W, 1 or 3)`."""
    image = as_tensor(value)
    if image.ndim < 2:
        raise ValueError(f"an image needs 2 axes or more, got shape {tuple(image.shape)}")
    if image.ndim == 3 and image.shape[2] in (1, 3) and len(image) > 4:
        return image.permute(2, 0, 1)
    return image[None] if image.ndim == 2 else image


def _parts(item: object) -> tuple[object, ...]:
    if not isinstance(item, Mapping):
        return tuple(item) if isinstance(item, tuple | list) else (item,)
    images = {str(key): value for key, value in item.items() if is_image(value)}
    if len(images) < 2:
        return tuple(images.values()) or (item,)
    measured, clean = ([k for k in images if side_of(k) is side] for side in (MEASURED, CLEAN))
    if len(measured) == len(clean) == 1:
        return images[measured[0]], images[clean[0]]
    if "image" in images and not measured + clean:
        return (images["image"],)
    raise ValueError(
        f"an item has the images {', '.join(images)}; name a pair's 'measured' and 'clean', or "
        "a single one 'image'"
    )


def _is_stream(dataset: Dataset) -> bool:
    return isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__")


def _repeated(stream: Dataset) -> Iterator[object]:
    """Pass after pass. None may be empty, or a run would wait for ever."""
    while True:
        count = 0
        for item in stream:
            count += 1
            yield item
        if not count:
            raise ValueError("the dataset is empty, or can be read only once")


@functools.lru_cache(2)
def _order(seed: int, epoch: int, count: int) -> NDArray[np.int64]:
    return np.random.default_rng([seed, epoch]).permutation(count)


@contextmanager
def _seeded(seed: int, step: int) -> Iterator[None]:
    """A dataset's own transforms draw from the global generators."""
    python, numpy = random.getstate(), np.random.get_state()
    number = int(np.random.SeedSequence([seed, step]).generate_state(1)[0])
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(number)
            random.seed(number)
            np.random.seed(number)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
