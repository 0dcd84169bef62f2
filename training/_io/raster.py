"""What a file holds: pixels, named axes, the meaning of their values, and metadata."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchpd.training._io.errors import NotAnImage, Refusal
from torchpd.training._io.pixels import ALL, Array, Index, Pixels, Shape

PIXEL_LIMIT = 500_000_000  # tuned: pixel-shift cameras reach 400 million
PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM", "AVIF")
INCH = 25.4  # millimetres
Say = Callable[[str], None]
LABELS = {
    "spacing": "pixel size",
    "affine": "position in the scanner",
    "table": "look-up table",
    "profile": "colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "text": "text",
    "png": "PNG's gamma and chromaticities",
    "jpeg": "IPTC",
    "tiff": "TIFF tags",
    "nifti": "NIfTI header",
}


@dataclass(frozen=True)
class Metadata:
    """What a file says beside its pixels. A writer keeps the fields that its format can hold.

    `spacing` is by axis, in millimetres or seconds. `affine` takes `(Y, X, Z)` to RAS
    millimetres. `table` is a look-up table `(3, levels)` of 16 bits. `lost` names what the source
    has and no result will.
    """

    spacing: Mapping[str, float] | None = None
    affine: Array | None = None
    table: Array | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    text: Mapping[str, str] | None = None
    png: Mapping[bytes, bytes] | None = None
    jpeg: bytes | None = None
    tiff: Any = None
    nifti: Any = None
    lost: tuple[str, ...] = ()

    def labels(self, but: Collection[str] = ()) -> tuple[str, ...]:
        """What there is, in words, but for the fields in `but`."""
        names = (name for name in LABELS if name not in but and getattr(self, name) is not None)
        return (*(LABELS[name] for name in names), *self.lost)

    def dots_per_inch(self) -> tuple[float, ...]:
        """Across and down, or nothing unless both are known."""
        sizes = self.spacing or {}
        return (INCH / sizes["X"], INCH / sizes["Y"]) if {"X", "Y"} <= sizes.keys() else ()

    def magnified(self, factor: int) -> Self:
        """For the same field of view with `factor` times the rows and columns."""
        spacing = self.spacing and {
            axis: size / factor if axis in "YX" else size for axis, size in self.spacing.items()
        }
        affine = None if self.affine is None else self.affine @ finer_grid(factor)
        return dataclasses.replace(self, spacing=spacing, affine=affine)


def finer_grid(factor: float) -> Array:
    """From the indices of a magnified image to those of the original."""
    grid = np.diag([1 / factor, 1 / factor, 1, 1])
    grid[:2, 3] = (1 / factor - 1) / 2
    return grid


@dataclass(frozen=True)
class Scan:
    """How the pixels were measured, where they are not an image. `angles` are in radians.

    `has_integrals` says that counts have been turned into line integrals already.
    """

    task: str
    mask: Array | None = None
    angles: Array | None = None
    has_integrals: bool = False


@dataclass(frozen=True)
class Raster:
    """A file's `pixels`, in its own units, type and order.

    `axes` has a letter of `axes.MEANINGS` for each axis, or is empty if the file names none.
    The samples `S` are the `colours` (RGB or CMYK), then any others, then the `alpha`. `white` is
    the top of the range, if the file states one, and `inverted` says that it shows as black.
    `may_lack` lets NaN mark missing pixels. `no_data` is the closed range of values, as `pixels`
    reads them, that the file declares to be padding or no data. `is_partial` says that the file
    has further images.
    """

    path: Path
    format: str
    pixels: Pixels
    axes: str = ""
    colours: str | None = None
    alpha: bool = False
    white: float | None = None
    inverted: bool = False
    may_lack: bool = False
    is_partial: bool = False
    metadata: Metadata = Metadata()
    scan: Scan | None = None
    no_data: tuple[float, float] | None = None

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    @property
    def is_picture(self) -> bool:
        """One image in a format that viewers show, where the type of a pixel implies a range."""
        has_depth = self.format in PICTURE_FORMATS and self.axes != ""
        return has_depth and self.count(but="YXS") == 1 and self.size("S") <= 4

    def size(self, axis: str) -> int:
        """The length of `axis`, or 1 if there is none."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def count(self, but: str) -> int:
        """How many blocks of the axes `but` there are."""
        return math.prod(n for n, a in zip(self.shape, self.axes, strict=True) if a not in but)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_metadata(self, **changes: Any) -> Self:
        return self.replace(metadata=dataclasses.replace(self.metadata, **changes))

    def lacking(self, value: float) -> Self:
        """With `value`, as its type rounds it, marking the pixels that have no data."""
        if math.isnan(value):
            return self.replace(may_lack=True)
        if self.dtype.kind == "f":
            # The lowest float32 is often printed with too few digits, and so lies just beyond it.
            most = float(np.finfo(self.dtype).max)
            if math.isclose(abs(value), most, rel_tol=1e-5):
                value = math.copysign(most, value)
            value = float(self.dtype.type(value))
        return self.replace(no_data=(value, value), may_lack=self.may_lack or math.isinf(value))

    def arranged(self, last: str) -> Self:
        """With those of the axes `last` that it has moved to the end, in that order."""
        return self.in_order("".join(sorted(self.axes, key=last.find)))

    def in_order(self, axes: str) -> Self:
        """With its axes in the order `axes`. Those that share a letter keep theirs."""
        places = {axis: [n for n, a in enumerate(self.axes) if a == axis] for axis in axes}
        order = [places[axis].pop(0) for axis in axes]
        return self.replace(pixels=self.pixels.transposed(order), axes=axes)

    def as_complex(self) -> Self:
        """With complex numbers in place of an axis `R`."""
        if "R" not in self.axes:
            return self
        parts, dtype = self.arranged("R"), np.result_type(self.dtype, np.complex64)

        def read(index: Index) -> Array:
            pairs = parts.pixels.read((*index, ALL))
            return np.asarray(pairs[..., 0] + 1j * pairs[..., 1], dtype)

        return self.replace(pixels=Pixels(parts.shape[:-1], dtype, read), axes=parts.axes[:-1])


@dataclass(frozen=True)
class Request:
    """What a reader is asked for. It leaves its open files to `resources`.

    `dataset` picks one of several arrays. With `wants_images`, a scan gives the images that
    come with its measurements.
    """

    path: Path
    resources: ExitStack
    dataset: str | None = None
    limit: int = PIXEL_LIMIT
    wants_images: bool = False

    def check_size(self, *sides: int) -> None:
        if math.prod(sides) > self.limit:
            raise Refusal(
                f"{self.path} has {' × '.join(map(str, sides))} pixels, over the limit of "
                f"{self.limit:,}; `max_pixels` raises it"
            )

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """The name of the array that was asked for, or of the only one that can be an image."""
        if self.dataset is None:
            ranks = {name: sum(n > 1 for n in shape) for name, shape in shapes.items()}
            names = [n for n in ranks if ranks[n] > 1] or [n for n in ranks if ranks[n] == 1]
        else:
            names = [name for name in shapes if name == self.dataset.lstrip("/")]
        if len(names) == 1:
            return names[0]
        if not shapes:
            raise NotAnImage(f"{self.path} holds no array of numbers")
        listed = [f"{name} {shape}" for name, shape in shapes.items()]
        cause = "several arrays" if self.dataset is None else f"no array {self.dataset!r}"
        raise Refusal(
            f"{self.path} holds {cause}; pick one with `dataset` NAME or as {self.path}:NAME, "
            f"of {', '.join(listed[:12])}{', ...' * (len(listed) > 12)}"
        )


def others(names: Collection[str], chosen: str) -> tuple[str, ...]:
    """For `Metadata.lost`."""
    rest = [name for name in names if name != chosen]
    return (f"other entries ({', '.join(rest[:4])}{', ...' * (len(rest) > 4)})",) if rest else ()
