"""Opens a file of any format, which its content decides."""

import os
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from PIL import UnidentifiedImageError

from torchpd.training._io import arrays, dicom, hdf5, nifti, photos, tiff
from torchpd.training._io.errors import NotAnImage, Refusal, decoding
from torchpd.training._io.pixels import Array, Index, Pixels
from torchpd.training._io.raster import PICTURE_FORMATS, PIXEL_LIMIT, Raster, Request, Say

FORMATS = (*PICTURE_FORMATS, "DICOM", "NIfTI", "HDF5", ".npy", ".npz", ".mat")
DOUBLE_SUFFIXES = (".nii.gz", ".ome.tif", ".ome.tiff")
SUFFIXES = (
    *DOUBLE_SUFFIXES,
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm", ".avif"),
    *(".dcm", ".nii", ".h5", ".hdf5", ".npy", ".npz", ".mat"),
)
HDF5 = b"\x89HDF\r\n\x1a\n"
HEAD = 4096  # bytes
MRC = "an MRC file; convert it to TIFF with IMOD's mrc2tif"
BART = "one of BART's .cfl and .hdr files; save its array as .npy with BART's cfl.readcfl"
UNREAD = {  # sound files that need another program first
    "a camera's raw file; develop it to a TIFF of 16 bits with darktable": (
        ".cr3 .crw .orf .raf .rw2 .x3f"
    ),
    "a HEIF picture; convert it to PNG with heif-convert": ".heic .heif .hif",
    "a picture in a format that is not read; convert it to TIFF with ImageMagick": (
        ".exr .fit .fits .j2k .jp2 .jxl .psd .tga .xcf"
    ),
    "in a microscope maker's own format; convert it to OME-TIFF with Bio-Formats' bfconvert": (
        ".czi .dm3 .dm4 .dv .lif .nd2 .oib .oif .oir .vsi .zvi"
    ),
    MRC: ".ccp4 .mrc .mrcs",
    BART: ".cfl",
    "a Philips PAR/REC file; convert it to NIfTI with dcm2niix": ".par .rec",
    "a MINC file; convert it to NIfTI with mnc2nii": ".mnc",
    "in a scan format that is not read; convert it to NIfTI with 3D Slicer": (
        ".mgh .mgz .mha .mhd .nhdr .nrrd"
    ),
    "compressed; unpack it": ".bz2 .gz .xz .zip",
}


@dataclass(frozen=True)
class Source:
    """A file, or one `dataset` in it, or the first file of a DICOM `series`."""

    path: Path
    dataset: str | None = None
    series: tuple[Path, ...] = ()

    @classmethod
    def named(cls, path: Path) -> "Source":
        """`FILE`, or `FILE:NAME` for one of the arrays in it."""
        file, _, name = str(path).rpartition(":")
        return cls(Path(file), name) if not path.exists() and Path(file).is_file() else cls(path)

    def picking(self, dataset: str | None) -> "Source":
        """With `dataset`, unless it names one of its own."""
        return Source(self.path, self.dataset or dataset, self.series)


def suffix_of(path: Path) -> str:
    """As `Path.suffix`, but with both parts of `.nii.gz`, and none of a name like 1.2.840.5."""
    for suffix in DOUBLE_SUFFIXES:
        if path.name.lower().endswith(suffix):
            return path.name[-len(suffix) :]
    return "" if path.suffix[1:].isdigit() else path.suffix


def stem_of(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(suffix_of(path)))


def files_in(folder: Path, say: Say) -> list[Path]:
    """Every file below `folder` that is not hidden, in order. What it cannot look into is said."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder at {folder}")

    def unlisted(error: OSError) -> None:
        say(f"skipped: the folder {error.filename} cannot be read: {error.strerror}")

    found = []
    for parent, folders, files in os.walk(folder, onerror=unlisted):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in folders + files if not name.startswith(".")):
            if path.is_file():
                found.append(path)
            elif path.is_symlink() and path.is_dir():  # which may lead anywhere, or in a circle
                say(f"skipped: {path} is a link to a folder; give it as an input of its own")
            elif path.is_symlink():
                say(f"skipped: {path} is a link to {path.readlink()}, where there is no file")
    return sorted(found)


def grouped(paths: Sequence[Path]) -> list[Source]:
    """A source for each file, but one for the files of a folder that form a DICOM series."""
    groups: dict[object, list[Path]] = defaultdict(list)
    seen = set()
    for path in paths:
        try:
            member = dicom.member(path) if dicom.is_dicom(_head(path)) else None
        except OSError:  # which opening it will report
            member = None
        is_copy = (path.parent, member) in seen
        groups[path if member is None or is_copy else (path.parent, member.stack)].append(path)
        seen.add((path.parent, member))
    return [Source(g[0], series=tuple(g) if g[1:] else ()) for g in groups.values()]


@contextmanager
def opened(
    source: Source, limit: int = PIXEL_LIMIT, wants_images: bool = False
) -> Iterator[Raster]:
    """The file's raster, of at most `limit` pixels, which can be read until the block ends."""
    path = source.path
    if not path.is_file():
        raise FileNotFoundError(f"there is no image file at {path}")
    with ExitStack() as resources:
        request = Request(path, resources, source.dataset, limit, wants_images)
        with decoding(path):
            raster = _read(request, source.series)
        sides = zip(raster.shape, raster.axes or "?" * (len(raster.shape) - 1) + "S", strict=False)
        request.check_size(*(n for n, axis in sides if axis != "S" or n > 4))
        if source.dataset is not None and raster.format not in ("TIFF", "HDF5", "npz", "MATLAB"):
            raise Refusal(f"{path} holds one array, so there is no {source.dataset!r} to pick")

        def read(index: Index) -> Array:
            with decoding(path):
                return raster.pixels.read(index)

        yield raster.replace(pixels=Pixels(raster.shape, raster.dtype, read))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD)


def _read(request: Request, series: Sequence[Path]) -> Raster:
    path, head = request.path, _head(request.path)
    suffix = suffix_of(path).lower()
    if head[128:132] == b"DICM":  # before TIFF, whose header its preamble may hold
        return dicom.read(request, series)
    if head.startswith(tiff.SIGNATURES):
        return tiff.read(request)
    if head.startswith(b"\x93NUMPY"):
        return arrays.read_npy(request)
    if any(head.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return hdf5.read(request, is_matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB") or (suffix == ".mat" and 0 in head[:4]):
        return arrays.read_mat(request)
    if nifti.is_nifti(head):
        return nifti.read(request)
    if head.startswith(b"PK") and (suffix == ".npz" or _holds_arrays(path)):
        return arrays.read_npz(request)
    try:
        return photos.read(request)
    except UnidentifiedImageError:
        if cause := _unread(path, head):
            raise NotAnImage(f"{path} is {cause} first") from None
    if dicom.is_dicom(head):  # last, since other files can start as one without a preamble does
        return dicom.read(request, series)
    if suffix in (".npy", ".npz"):
        raise Refusal(f"{path} is damaged or pickled; it must hold plain arrays of numbers")
    message = f"{path} is not a readable image ({', '.join(FORMATS)})"
    if suffix in SUFFIXES:
        raise Refusal(f"{message}; it is truncated, damaged or misnamed")
    raise NotAnImage(message)


def _unread(path: Path, head: bytes) -> str | None:
    """What a file of a known format that is not read is, and what converts it."""
    if head[208:212] == b"MAP ":
        return MRC
    if head.startswith(b"# Dimensions"):
        return BART
    suffix = suffix_of(path).lower()
    if suffix in (".hdr", ".img") and (header := path.with_suffix(".hdr")).is_file():
        start = _head(header)
        if start[:4] in nifti.FIRST_VERSION and not nifti.is_nifti(start):
            return "one of Analyze's .hdr and .img files; convert it to NIfTI with nib-convert"
    return next((cause for cause, suffixes in UNREAD.items() if suffix in suffixes.split()), None)


def _holds_arrays(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())
