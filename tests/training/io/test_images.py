"""Files written by other libraries read correctly."""

import struct
import zlib

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from support import close

from torchpd.training import read_image, write_image

rng = np.random.default_rng(0)
RGB = rng.integers(0, 256, (6, 9, 3), dtype=np.uint8)


def planes(pixels, top):
    return np.atleast_3d(pixels).transpose(2, 0, 1) / top


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize(
    ("channels", "depth"),
    [(1, 1), (1, 2), (1, 4), *((c, d) for c in (1, 2, 3, 4) for d in (8, 16))],
)
def test_png(tmp_path, channels, depth, interlace):
    pixels = rng.integers(0, 2**depth, (6, 9, channels))
    writer = png.Writer(
        9, 6, greyscale=channels < 3, alpha=channels % 2 == 0, bitdepth=depth, interlace=interlace
    )
    with (tmp_path / "a.png").open("wb") as file:
        writer.write(file, pixels.reshape(6, -1).tolist())
    image = read_image(tmp_path / "a.png")
    assert image.dtype == torch.float32 and len(image) == (1 if channels < 3 else 3)
    close(image, planes(pixels[..., : len(image)], 2**depth - 1))


@pytest.mark.parametrize("suffix", [".png", ".gif", ".tif", ".bmp"])
def test_palette(tmp_path, suffix):
    image = Image.new("P", (3, 2), 1)
    image.putpalette([0, 0, 0, 255, 0, 0])
    image.save(tmp_path / f"a{suffix}")
    close(read_image(tmp_path / f"a{suffix}")[:, 0, 0], [1, 0, 0])


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk(tmp_path, suffix):
    Image.new("CMYK", (8, 8), (0, 255, 255, 0)).save(tmp_path / f"a{suffix}")
    close(read_image(tmp_path / f"a{suffix}")[:, 0, 0], [1, 0, 0], 0.02)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, orientation, suffix):
    exif, path = Image.Exif(), tmp_path / f"a{suffix}"
    exif[274] = orientation
    Image.fromarray(RGB).save(path, exif=exif)
    with path.open("rb") as file:
        close(read_image(path), planes(np.asarray(ImageOps.exif_transpose(Image.open(file))), 255))


@pytest.mark.parametrize("layout", ["grey", "contig", "separate"])
@pytest.mark.parametrize(("dtype", "top"), [(">u2", 65535), ("<u2", 65535), ("f4", 1), ("f8", 1)])
def test_tiff(tmp_path, dtype, top, layout):
    pixels = (rng.random((6, 9, 3)) * top).astype(dtype)
    pixels = pixels[..., 0] if layout == "grey" else pixels
    options = {} if layout == "grey" else {"photometric": "rgb", "planarconfig": layout}
    stored = pixels.transpose(2, 0, 1) if layout == "separate" else pixels
    tifffile.imwrite(tmp_path / "a.tif", stored, compression="lzw", **options)
    close(read_image(tmp_path / "a.tif"), planes(pixels, top))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.BMP", "BMP"), ("é 图.webp", "WEBP"), ("wrong.jpg", "PNG"), ("none", "TIFF")],
)
def test_the_content_decides_the_format(tmp_path, name, kind):
    Image.fromarray(RGB).save(tmp_path / name, kind, lossless=True)
    close(read_image(tmp_path / name), planes(RGB, 255))


@pytest.mark.parametrize(
    ("name", "depth"), [("a.png", 8), ("a.png", 16), ("a.tif", 16), ("a.tif", 32)]
)
@pytest.mark.parametrize("channels", [1, 3])
def test_round_trip(tmp_path, name, depth, channels):
    image = torch.rand(channels, 5, 7)
    write_image(tmp_path / name, image, depth)
    close(read_image(tmp_path / name), image, 0.51 / (2**depth - 1))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = tmp_path / f"cut{suffix}"
    Image.fromarray(rng.integers(0, 256, (64, 64, 3), dtype=np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"cut{suffix}"):
        read_image(path)


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    Image.new("L", (1, 1)).save(path := tmp_path / "huge.png")
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 30_000, 30_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(ValueError, match="30000 × 30000 pixels, over the limit"):
        read_image(path)


def test_floats_outside_the_range_warn(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((2, 2), 7, "f4"))
    with pytest.warns(UserWarning, match="clipped"):
        close(read_image(tmp_path / "a.tif"), 1.0)
