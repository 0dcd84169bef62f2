"""Reconstructs a file, or each file of a folder, and keeps what the file had."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from torchpd.training._arrays import is_array, read_array, write_array
from torchpd.training._data import files_in, say
from torchpd.training._decode import SUFFIXES, NotAnImage, decode
from torchpd.training._evaluate import visible
from torchpd.training._images import check_holds, colour_channels, encode, to_pixels, to_tensor
from torchpd.training._restore import Restorer


def reconstruct(source: Path, out: Path | None, restorer: Restorer, overwrite: bool) -> None:
    if not source.exists():
        raise FileNotFoundError(f"there is no file or folder at {source}")
    if source.is_dir():
        _folder(source, out or Path(f"{source.resolve()}-restored"), restorer, overwrite)
    elif out is None:
        _file(source, source.with_name(f"{source.stem}-restored"), restorer, overwrite)
    elif out.is_dir() or not out.suffix:
        _file(source, out / source.stem, restorer, overwrite)
    else:
        _file(source, out.with_suffix(""), restorer, overwrite, out.suffix)


def _folder(source: Path, out: Path, restorer: Restorer, overwrite: bool) -> None:
    if out.resolve() == source.resolve():
        raise ValueError(f"--out must not be the input folder {source}")
    paths = [path for path in files_in(source) if not path.resolve().is_relative_to(out.resolve())]
    stems = Counter(
        path.with_suffix("") for path in paths if path.suffix.lower() in (*SUFFIXES, ".npy")
    )
    written, failures = 0, []
    for path in paths:
        # a.jpg and a.png must not both become a.png.
        known = path.suffix.lower() in (*SUFFIXES, ".npy")
        stem = path.with_suffix("") if stems[path.with_suffix("")] == known else path
        try:
            _file(path, out / stem.relative_to(source), restorer, overwrite)
            written += 1
        except NotAnImage as error:
            say(f"skipped: {error}")
        except (ValueError, OSError) as error:
            failures.append(str(error))
    for failure in failures[1:]:
        say(f"skipped: {failure}")
    if failures:
        raise ValueError(
            f"{len(failures)} of {written + len(failures)} files failed: {failures[0]}"
        )
    if not written:
        raise ValueError(
            f"found no images in {source}" + ("" if paths else ": the folder is empty")
        )


def _file(
    source: Path, stem: Path, restorer: Restorer, overwrite: bool, suffix: str | None = None
) -> None:
    """Write `stem` with `suffix`; by default a lossless format of the input's depth."""
    alpha, profile = None, None
    dtype: np.dtype[Any] = np.dtype(np.uint16)
    if is_array(source):
        y, suffix = read_array(source, (2, 3)), suffix or ".npy"
        dtype = np.dtype(np.uint8) if suffix.lower() not in (".png", ".tif", ".tiff") else dtype
    else:
        image = decode(source)
        y, dtype, profile = to_tensor(image.pixels), image.pixels.dtype, image.profile
        alpha = image.pixels[..., colour_channels(image.pixels) :].copy()
        suffix = suffix or (".tif" if image.is_tiff or dtype.kind == "f" else ".png")
        del image
    target = stem.with_name(stem.name + suffix)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists; pass --overwrite to replace it")
    if not is_array(target):
        check_holds(target, dtype)
    try:
        x = restorer(y if y.ndim == 3 else y[None])
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if is_array(target):
        write_array(target, x[0] if len(x) == 1 else x)
    elif len(x) not in (1, 3):
        raise ValueError(f"the result has {len(x)} channels, so {target} must be a .npy file")
    else:
        pixels = to_pixels(visible(x), dtype)
        if alpha is not None and alpha.size:
            rows, columns = (
                np.arange(n) * m // n for n, m in zip(x.shape[1:], alpha.shape, strict=False)
            )
            pixels = np.concatenate([pixels, alpha[rows][:, columns]], 2)
        encode(target, pixels, profile)
    print(f"wrote {target}")
