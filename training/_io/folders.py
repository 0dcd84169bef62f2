"""The images of a folder or a stack, scaled to [0, 1] for training and scoring."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpd.training._io import axes
from torchpd.training._io.images import images_in, stated_range
from torchpd.training._io.opening import Source, files_in, grouped, opened
from torchpd.training._io.raster import PIXEL_LIMIT
from torchpd.training._io.values import Extent, Range, full_range
from torchpd.training._messages import say

HINT = "; `range` sets that"


@dataclass(frozen=True)
class Reading:
    """The options that say how files are read."""

    axes: str | None = None
    range: Range | None = None
    dataset: str | None = None
    max_pixels: int = PIXEL_LIMIT


@dataclass(frozen=True)
class Found:
    """A file that could be read, and its range."""

    source: Source
    name: str
    span: Range

    def images(self, reading: Reading, clipped: bool = True) -> Iterator[tuple[str, Tensor]]:
        """Each `(C, H, W)`, with its name: the file's, and a number if the file has several."""
        with opened(self.source, reading.max_pixels, wants_images=True) as raster:
            raster = axes.named(raster, reading.axes, lambda _: None)
            is_stack = raster.count(but="YXSN") > 1
            for number, values in enumerate(images_in(raster)):
                image = torch.from_numpy(self.span.normalised(values))
                image = image.clamp_(0, 1) if clipped else image
                name = f"{self.name}[{number}]" if is_stack or number else self.name
                yield name, 1 - image if raster.inverted else image


def sources_in(root: Path, reading: Reading, paths: Sequence[Path] | None = None) -> list[Source]:
    """Those of a folder, or of `paths` in it, or the one file that `root` names."""
    single = Source.named(root)
    found = [single] if single.path.is_file() else grouped(paths or files_in(root, say))
    return [source.picking(reading.dataset) for source in found]


def surveyed(
    root: Path, sources: list[Source], reading: Reading, like: Sequence[Found] = ()
) -> list[Found]:
    """The sources that can be read; the others are skipped with a note.

    Files of one type share a range, so that a dark picture stays dark. They take that of the
    files `like` them, if it fits.
    """
    failures, kinds, spans = [], {}, {}
    extents: dict[tuple[np.dtype, Range | None, bool], Extent] = defaultdict(Extent)
    for source in sources:
        try:
            with opened(source, reading.max_pixels, wants_images=True) as raster:
                raster = axes.named(raster, reading.axes, say)
                extent, dtype = Extent(), raster.dtype
                for image in images_in(raster):
                    extent, dtype = extent | Extent.of([image]), image.dtype
        except (ValueError, OSError) as error:
            failures.append(str(error))
            continue
        kinds[source] = kind = dtype, reading.range or stated_range(raster), extent.most <= 2
        extents[kind] |= extent
    if not kinds:
        cause = f"; {failures[0]}" if failures else ": the folder is empty"
        raise ValueError(f"found no images in {root}{cause}")
    for failure in failures:
        say(f"skipped: {failure}")
    for kind, extent in extents.items():
        dtype, stated, _ = kind
        shared = (found.span for found in like if extent.fills(found.span))
        spans[kind] = span = stated or next(shared, None) or extent.likely_range(dtype)
        if stated is None and span != full_range(dtype):
            say(f"{root}: {dtype} values of {span} are taken as black to white{HINT}")
        if not like and not span.low <= extent.least <= extent.most <= span.high:
            say(f"{root}: values of {Range(extent.least, extent.most)} are clipped to {span}{HINT}")
    folder = root if root.is_dir() else sources[0].path.parent
    return [Found(s, str(s.path.relative_to(folder)), spans[kind]) for s, kind in kinds.items()]


def images_of(
    root: Path, reading: Reading, paths: Sequence[Path] | None = None
) -> Iterator[tuple[str, Tensor]]:
    for found in surveyed(root, sources_in(root, reading, paths), reading):
        yield from found.images(reading)
