"""The images of a folder or a stack, scaled to [0, 1] for training and scoring."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd.training._io import axes
from torchpd.training._io.images import images_in, stated_range
from torchpd.training._io.opening import Source, files_in, grouped, opened
from torchpd.training._io.raster import PIXEL_LIMIT, Raster
from torchpd.training._io.values import Extent, Range, full_range
from torchpd.training._messages import say

HINT = "; `range` sets that"


@dataclass(frozen=True)
class Reading:
    """The options that say how files are read."""

    axes: str | None = None
    range: Range | None = None
    dataset: str | None = None
    limit: int = PIXEL_LIMIT


@dataclass(frozen=True)
class Found:
    """A file that could be read, and its range."""

    source: Source
    name: str
    span: Range

    def images(self, reading: Reading, clipped: bool = True) -> Iterator[tuple[str, Tensor]]:
        """Each `(C, H, W)`, with its name: the file's, and a number if the file has several."""
        with opened(self.source, reading.limit, wants_images=True) as raster:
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
    return [Source(s.path, s.dataset or reading.dataset, s.series) for s in found]


def surveyed(
    root: Path, sources: list[Source], reading: Reading, like: Sequence[Found] = ()
) -> list[Found]:
    """The sources that can be read; the others are skipped with a note.

    Files of one type share a range, so that a dark picture stays dark. They take that of the
    files `like` them, if it fits.
    """
    failures, kinds, spans = [], {}, {}
    extents: dict[tuple[object, ...], Extent] = defaultdict(Extent)
    for source in sources:
        try:
            with opened(source, reading.limit, wants_images=True) as raster:
                raster = axes.named(raster, reading.axes, say)
                extent, dtype = _extent(raster)
        except (ValueError, OSError) as error:
            failures.append(str(error))
            continue
        span = reading.range or stated_range(raster)
        kinds[source] = kind = dtype, span, extent.most <= 2
        extents[kind] |= extent
    if not kinds:
        cause = f"; {failures[0]}" if failures else ": the folder is empty"
        raise ValueError(f"found no images in {root}{cause}")
    for failure in failures:
        say(f"skipped: {failure}")
    for kind in dict.fromkeys(kinds.values()):
        (dtype, span, _), extent = kind, extents[kind]
        shared = (found.span for found in like if extent.fills(found.span))
        spans[kind] = span or next(shared, None) or extent.likely_range(dtype)
        if span is None and spans[kind] != full_range(dtype):
            say(f"{root}: {dtype} values of {spans[kind]} are taken as black to white{HINT}")
        own = Range(extent.least, extent.most)
        if not like and not spans[kind].low <= own.low <= own.high <= spans[kind].high:
            say(f"{root}: values of {own} are clipped to {spans[kind]}{HINT}")
    return [Found(source, _name(source, root), spans[kind]) for source, kind in kinds.items()]


def images_of(
    root: Path, reading: Reading, paths: Sequence[Path] | None = None
) -> Iterator[tuple[str, Tensor]]:
    for found in surveyed(root, sources_in(root, reading, paths), reading):
        yield from found.images(reading)


def _extent(raster: Raster) -> tuple[Extent, np.dtype[Any]]:
    extent, dtype = Extent(), raster.dtype
    for image in images_in(raster):
        extent, dtype = extent | Extent.of([image]), image.dtype
    return extent, dtype


def _name(source: Source, root: Path) -> str:
    return str(source.path.relative_to(root)) if root.is_dir() else source.path.name
