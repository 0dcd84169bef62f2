"""PNG, JPEG, WebP, AVIF, GIF, BMP and PPM, through Pillow, at their own depth and upright."""

import io
import logging
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import PIL
from PIL import ExifTags, Image, PngImagePlugin

from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import Array, in_parts
from torchpd.training._io.raster import INCH, PICTURE_FORMATS, Metadata, Raster, Request
from torchpd.training._io.values import is_look_up_table

LEAST_PILLOW = (11, 3)
EXIF_PREFIX = b"Exif\0\0"
RAW_EXIF = "Raw profile type exif"  # where ImageMagick puts it in a PNG
JPEG_SEGMENT = 65_500  # bytes
PNG_HEADER = 33  # bytes: the signature and IHDR
PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
HOLDS = {
    "PNG": ("spacing", "table", "profile", "exif", "xmp", "text", "png"),
    "JPEG": ("spacing", "profile", "exif", "xmp", "jpeg"),
    "WEBP": ("profile", "exif", "xmp"),
    "AVIF": ("profile", "exif", "xmp"),
    "BMP": ("spacing", "table"),
    "PPM": (),
}
_pillow_limit = threading.RLock()
# libpng says this of every interlaced file, and then reads it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


@contextmanager
def _unlimited() -> Iterator[None]:
    """Pillow's own limit is a global, and lower than what cameras make."""
    with _pillow_limit:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


@_unlimited()
def read(request: Request) -> Raster:
    path = request.path
    if tuple(map(int, PIL.__version__.split(".")[:2])) < LEAST_PILLOW:
        raise Refusal(
            f"reading {path} needs Pillow {'.'.join(map(str, LEAST_PILLOW))} or later, and this is "
            f"{PIL.__version__}: pip install --upgrade pillow"
        )
    with Image.open(path, formats=PICTURE_FORMATS) as image:
        # The further pictures of a camera's JPEG are previews, depth maps and the like.
        is_mpo, kind = image.format == "MPO", (image.format or "").replace("MPO", "JPEG")
        frames = 1 if is_mpo else getattr(image, "n_frames", 1)
        request.check_size(*(frames,) * (frames > 1), *image.size)
    with Image.open(path, formats=PICTURE_FORMATS) as image:
        image.verify()  # decoding alone skips a PNG's checksums
    image = request.resources.enter_context(Image.open(path, formats=PICTURE_FORMATS))
    is_shallow = image.mode == "1" or (kind == "PNG" and image.tile[0].args in ("L;2", "L;4"))
    deep = _deep_pixels(image, path) if frames == 1 else None
    if deep is None:
        image.load()
    table = _look_up_table(image) if frames == 1 else None
    mode = "P" if table is not None else _mode(image, frames)
    lost = {
        "depth of under 8 bits": is_shallow,
        "palette": image.mode in ("P", "PA") and table is None,
        f"{image.mode} colours": image.mode in ("LAB", "YCbCr"),
        "TIFF tags": kind == "TIFF",
        "frames' timing": frames > 1,
        "further pictures": is_mpo,
    }

    @_unlimited()
    def frame(number: int) -> Array:
        image.seek(number)
        if mode.startswith("I"):
            return np.asarray(image).astype(np.uint16)
        return np.asarray(image if image.mode == mode else image.convert(mode))

    first = frame(0) if deep is None else deep
    outer = (frames,) * (frames > 1)
    pixels = in_parts(outer, first.shape, first.dtype, lambda n: frame(n) if n else first)
    samples = first.shape[2] if first.ndim == 3 else 1
    raster = Raster(
        path,
        kind,
        pixels,
        "T" * (frames > 1) + "YXS"[: first.ndim],
        colours="CMYK" if mode == "CMYK" else "RGB" if samples > 2 else None,
        alpha=samples in (2, 4) and mode != "CMYK",
        is_partial=is_mpo,
        metadata=_metadata(image, table, frames, tuple(name for name in lost if lost[name])),
    )
    # Pillow has already turned a TIFF.
    turn = 1 if kind == "TIFF" else image.getexif().get(ExifTags.Base.Orientation, 1)
    if frames == 1:
        image.close()
    return upright(raster, turn)


def upright(raster: Raster, orientation: Any) -> Raster:
    """`raster` turned as EXIF's `orientation` says, with metadata that asks for no further turn."""
    if orientation not in range(2, 9):
        return raster
    pixels, metadata = raster.pixels, raster.metadata
    rows, columns = raster.axes.index("Y"), raster.axes.index("X")
    spacing, exif, xmp = metadata.spacing, metadata.exif, metadata.xmp
    if orientation > 4:
        swap = {rows: columns, columns: rows}
        pixels = pixels.transposed([swap.get(axis, axis) for axis in range(len(pixels.shape))])
        spacing = spacing and {{"Y": "X", "X": "Y"}.get(a, a): d for a, d in spacing.items()}
    pixels = pixels.flipped(rows) if orientation in (3, 4, 7, 8) else pixels
    pixels = pixels.flipped(columns) if orientation in (2, 3, 6, 7) else pixels
    for layout in ("<HHIH", ">HHIH", "<HHII", ">HHII"):
        # In place, since a maker's notes hold offsets that a rewrite would break.
        entry = ExifTags.Base.Orientation, 3 if layout.endswith("H") else 4, 1
        turned, straight = (struct.pack(layout, *entry, value) for value in (orientation, 1))
        exif = exif and exif.replace(turned, straight)
    xmp = xmp and re.sub(rb'(tiff:Orientation(?:="|>))\d', rb"\g<1>1", xmp)
    return raster.replace(pixels=pixels).with_metadata(spacing=spacing, exif=exif, xmp=xmp)


def _mode(image: Image.Image, frames: int) -> str:
    if image.mode.startswith(("I", "F", "CMYK")):
        return image.mode
    # A GIF's later frames may have colours that its first has not.
    is_grey = image.mode in ("1", "L", "LA") and (frames == 1 or image.format != "GIF")
    return ("L" if is_grey else "RGB") + "A" * image.has_transparency_data


def _look_up_table(image: Image.Image) -> Array | None:
    if image.mode != "P" or image.has_transparency_data:
        return None
    palette = np.array(image.getpalette(), np.uint16).reshape(-1, 3).T * 257
    return palette if is_look_up_table(palette) else None


def _deep_pixels(image: Any, path: Path) -> Array | None:
    """The pixels, where Pillow would keep 8 of their 16 bits, or miss a transparent grey."""
    if image.format == "PNG":
        is_grey, is_deep = image.mode[0] in "LI", ";16" in image.tile[0].args
        if (is_deep and image.mode[0] != "I") or (is_grey and "transparency" in image.info):
            return np.asarray(imagecodecs.png_decode(path.read_bytes()))
    if image.format == "AVIF":
        data = path.read_bytes()
        flags = data[data.index(b"av1C") + 6]
        if flags & 0x40:
            return _stretched(imagecodecs.avif_decode(data), 4095 if flags & 0x20 else 1023)
    if image.format == "PPM" and image.mode == "RGB":
        codec, _, offset, arguments = image.tile[0]
        if codec != "raw" and arguments[1] > 255:
            data, count = path.read_bytes()[offset:], 3 * image.width * image.height
            if codec == "ppm":
                values = np.frombuffer(data, ">u2", count)
            else:
                values = np.array(re.sub(rb"#.*", b"", data).split()[:count], np.uint16)
            return _stretched(values.reshape(image.height, image.width, 3), arguments[1])
    return None


def _stretched(values: Array, white: int) -> Array:
    return np.rint(values * np.float32(65535 / white)).astype(np.uint16)


def _metadata(image: Any, table: Array | None, frames: int, lost: tuple[str, ...]) -> Metadata:
    text = dict(image.text if image.format == "PNG" and frames == 1 else {})
    info, exif = image.info, image.getexif()
    text = {k: v for k, v in text.items() if k not in ("XML:com.adobe.xmp", RAW_EXIF)}
    if comment := info.get("comment"):
        text["Comment"] = comment if isinstance(comment, str) else comment.decode(errors="replace")
    across, down = map(float, info.get("dpi", (0, 0)))
    # Pillow makes up 72 dots an inch for a JPEG that has EXIF and no resolution.
    is_stated = image.format not in ("JPEG", "MPO") or info.get("jfif_unit") or 282 in exif
    segments = (body for name, body in getattr(image, "applist", ()) if name == "APP13")
    raw = info.get("exif") or (exif.tobytes() if RAW_EXIF in info else None)
    xmp = info.get("xmp")
    return Metadata(
        spacing={"Y": INCH / down, "X": INCH / across} if across > 0 < down and is_stated else None,
        table=table,
        profile=None if image.mode == "LAB" else info.get("icc_profile") or None,
        exif=raw and EXIF_PREFIX + raw.removeprefix(EXIF_PREFIX),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp or None,
        text=text or None,
        png=_colour_chunks(image.filename) if image.format == "PNG" else None,
        jpeg=b"".join(struct.pack(">HH", 0xFFED, len(s) + 2) + s for s in segments) or None,
        lost=lost,
    )


def _chunks(file: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """The name and all the bytes of each chunk between a PNG's header and its pixels."""
    file.seek(PNG_HEADER)
    while (head := file.read(8))[4:] not in (b"IDAT", b""):
        yield head[4:], head + file.read(int.from_bytes(head[:4]) + 4)


def _colour_chunks(path: str) -> dict[bytes, bytes] | None:
    with open(path, "rb") as file:
        chunks = {name: data[8:-4] for name, data in _chunks(file) if name in PNG_COLOUR_CHUNKS}
    return chunks or None


def write(file: IO[bytes], raster: Raster, kind: str) -> set[str]:
    """Write `YX` or `YXS` of 8 or 16 bits. Returns the fields of the metadata that were kept."""
    pixels, metadata, kept = raster.pixels.whole(), raster.metadata, set(HOLDS[kind])
    options: dict[str, Any] = {"quality": 95, "lossless": True, "icc_profile": metadata.profile}
    options |= {"exif": metadata.exif or b"", "xmp": metadata.xmp or b""}
    dots = metadata.dots_per_inch()
    if dots and min(dots) >= 1 and max(dots) < (2**16 if kind == "JPEG" else 2**31 / 40):
        options["dpi"] = dots
    else:
        kept.discard("spacing")
    if kind == "PNG":
        options["pnginfo"] = _png_info(metadata)
    if kind == "JPEG":
        options["extra"] = metadata.jpeg or b""
        if len(metadata.exif or b"") > JPEG_SEGMENT or len(metadata.xmp or b"") > JPEG_SEGMENT:
            options, kept = options | {"exif": b"", "xmp": b""}, kept - {"exif", "xmp"}
        text = metadata.text or {}
        if set(text) == {"Comment"} and len(text["Comment"].encode()) <= JPEG_SEGMENT:
            options["comment"], kept = text["Comment"], kept | {"text"}
    if pixels.dtype == np.uint16:
        file.write(_deep_png(pixels, options) if kind == "PNG" else _deep_ppm(pixels))
        return kept - {"table"}
    image = Image.fromarray(pixels)
    if metadata.table is not None and "table" in kept and metadata.table.shape[1] == 256:
        image.putpalette((metadata.table.T >> 8).astype(np.uint8).tobytes())
    else:
        kept.discard("table")
    image.save(file, kind, **options)
    return kept


def _png_info(metadata: Metadata) -> PngImagePlugin.PngInfo:
    info = PngImagePlugin.PngInfo()
    for name, data in (metadata.png or {}).items():
        info.add(name, data)
    for key, text in (metadata.text or {}).items():
        info.add_text(key, text)
    if metadata.xmp:
        info.add_itxt("XML:com.adobe.xmp", metadata.xmp.decode(errors="replace"))
    return info


def _deep_png(pixels: Array, options: dict[str, Any]) -> bytes:
    """Pillow writes no colours of 16 bits, so it gives only the chunks of the metadata."""
    Image.new("L", (1, 1)).save(donor := io.BytesIO(), "PNG", **options)
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    chunks = (data for _, data in _chunks(donor))
    return b"".join([encoded[:PNG_HEADER], *chunks, encoded[PNG_HEADER:]])


def _deep_ppm(pixels: Array) -> bytes:
    header = f"P{pixels.ndim + 3}\n{pixels.shape[1]} {pixels.shape[0]}\n65535\n"
    return header.encode() + pixels.astype(">u2").tobytes()
