"""HDF5: any dataset, MATLAB 7.3, fastMRI's k-space, and Data Exchange's projections."""

import functools
from types import ModuleType
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from torchpd.training._io.arrays import MATLAB_TYPES, NUMBERS
from torchpd.training._io.errors import NotAnImage, Refusal, library
from torchpd.training._io.pixels import ALL, Array, Index, Pixels, Shape
from torchpd.training._io.raster import Metadata, Raster, Request, Scan, others

if TYPE_CHECKING:
    from h5py import Dataset, File

K_SPACE, PROJECTIONS = "kspace", "exchange/data"
FASTMRI_IMAGES = ("reconstruction_rss", "reconstruction_esc")
COMPANIONS = {  # what is read with a scan's measurements
    K_SPACE: ("mask", "ismrmrd_header"),
    PROJECTIONS: ("exchange/data_white", "exchange/data_dark", "exchange/theta"),
}
READOUT = frozenset(("head", "traj", "data"))  # the fields of an acquisition in ISMRMRD
LEAST_BEAM = 0.02  # tuned: a detector is dead if it reads less of what the brightest tenth read


def read(request: Request, is_matlab: bool = False) -> Raster:
    h5py = library("h5py", request.path, "an HDF5 file")
    file = request.resources.enter_context(h5py.File(request.path, "r"))
    if "minc-2.0" in file:  # whose slices each have their own scale
        raise NotAnImage(f"{request.path} is a MINC file; convert it to NIfTI with mnc2nii first")
    found = _datasets(h5py, file, request)
    has_readouts = any(READOUT.issubset(entry.dtype.names or ()) for entry in found.values())
    if has_readouts and request.dataset is None:
        raise NotAnImage(
            f"{request.path} is an ISMRMRD file of single readouts; sort them into an array of "
            "k-space with the Python package ismrmrd first, and save that as .npy"
        )
    shapes = {name: entry.shape for name, entry in found.items() if _is_numeric(entry)}
    name = None if request.dataset else _by_layout(request, shapes)
    name = name or request.choose(shapes)
    dataset = found[name]
    has_attributes = not is_matlab and (len(file.attrs) or len(dataset.attrs))
    lost = others(found, name) + ("HDF5 attributes",) * bool(has_attributes)
    pixels = _pixels(dataset)
    if is_matlab:  # which stores its axes in reverse
        pixels = pixels.transposed(range(dataset.ndim)[::-1])
        return Raster(request.path, "MATLAB", pixels, metadata=Metadata(lost=lost))
    raster = Raster(request.path, "HDF5", pixels, _axes(dataset), metadata=Metadata(lost=lost))
    if name == K_SPACE and pixels.dtype.kind == "c" and dataset.ndim in (3, 4):
        return _fastmri(raster, found)
    if name == PROJECTIONS and dataset.ndim == 3 and not request.wants_images:
        return _data_exchange(raster, found)
    sizes = np.ravel(dataset.attrs.get("element_size_um", ()))  # as Fiji and ilastik write it
    spacing = {axis: float(size) / 1000 for axis, size in zip("XYZ", sizes[::-1], strict=False)}
    axes = "ZYX" if name in FASTMRI_IMAGES and dataset.ndim == 3 else raster.axes
    raster = raster.replace(axes=axes).with_metadata(spacing=spacing or None)
    fill = np.ravel(dataset.attrs.get("_FillValue", ()))  # as netCDF declares it
    return raster.lacking(float(fill[0])) if fill.size == 1 and fill.dtype.kind in "iuf" else raster


def _datasets(h5py: ModuleType, file: "File", request: Request) -> dict[str, "Dataset"]:
    """By name, through any kind of link. A second name counts only if it means something."""
    meant = [request.dataset.lstrip("/")] if request.dataset else []
    meant += FASTMRI_IMAGES
    for scan, companions in COMPANIONS.items():
        meant += (scan, *companions) if scan in file else ()
    names: list[str] = []
    file.visit(names.append)  # each object once, by a name of its own
    file.id.links.visit(lambda name: names.append(_text(name)))
    found, seen = {}, set()
    for name in dict.fromkeys(filter(None, meant + names)):
        entry = file.get(name)
        if entry is None and name in meant and name in file:
            link = file.get(name, getlink=True)
            target = ":".join(filter(None, (getattr(link, "filename", ""), link.path)))
            raise Refusal(f"{request.path} has {name} as a link to {target}, which is missing")
        is_dataset = isinstance(entry, h5py.Dataset) and not name.startswith("#")
        if is_dataset and (name in meant or entry not in seen):
            found[name] = entry
            seen.add(entry)
    return found


def _by_layout(request: Request, shapes: dict[str, Shape]) -> str | None:
    scan = next((name for name in (K_SPACE, PROJECTIONS) if name in shapes), None)
    if scan is None or not request.wants_images:
        return scan
    for name in FASTMRI_IMAGES:
        if name in shapes:
            return name
    if scan == PROJECTIONS:
        raise Refusal(
            f"{request.path} holds projections, and no images; reconstruct it first, or take the "
            f"projections as images with `dataset` {PROJECTIONS}"
        )
    return scan


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_numeric(dataset: "Dataset") -> bool:
    is_number = dataset.dtype.kind in NUMBERS or dataset.dtype.names == ("real", "imag")
    is_text = _text(dataset.attrs.get("MATLAB_class", "double")) not in MATLAB_TYPES
    return is_number and not is_text and dataset.shape is not None


def _pixels(dataset: "Dataset") -> Pixels:
    if dataset.dtype.names is None:
        dtype = dataset.dtype.newbyteorder("=")
        return Pixels(dataset.shape, dtype, lambda index: np.asarray(dataset[index], dtype))
    pairs = Pixels(dataset.shape, dataset.dtype, lambda index: dataset[index])
    dtype = np.result_type(dataset.dtype["real"], np.complex64)
    return pairs.mapped(lambda pair: pair["real"] + 1j * pair["imag"], dtype)


def _axes(dataset: "Dataset") -> str:
    """From the attribute `axes`, or the labels of the dimensions."""
    stated = _text(dataset.attrs.get("axes", "")).replace(":", "")
    axes = (stated or "".join(dimension.label for dimension in dataset.dims)).upper()
    has_one_each = len(set(axes)) == len(axes) == dataset.ndim
    return axes if has_one_each and set("YX") <= set(axes) <= set("TZCYX") else ""


def _fastmri(raster: Raster, found: dict[str, "Dataset"]) -> Raster:
    mask = found["mask"][()] if "mask" in found else None
    header = _text(found["ismrmrd_header"][()]) if "ismrmrd_header" in found else ""
    raster = raster.with_metadata(spacing=_voxel_size(header))
    return raster.replace(axes="ZNYX" if len(raster.shape) == 4 else "ZYX", scan=Scan("mri", mask))


def _voxel_size(header: str) -> dict[str, float] | None:
    """From ISMRMRD's XML. A plane has the grid that was encoded, and a slice its own thickness."""

    def size(space: str, axis: str) -> float:
        length = float(root.findtext(f".//{{*}}{space}/{{*}}fieldOfView_mm/{{*}}{axis}") or 0)
        count = float(root.findtext(f".//{{*}}{space}/{{*}}matrixSize/{{*}}{axis}") or 0)
        return length / count if count else 0

    try:
        root = ElementTree.fromstring(header.strip("\0 \n"))
        sizes = {"Y": size("encodedSpace", "x"), "X": size("encodedSpace", "y")}
        sizes["Z"] = size("reconSpace", "z") or size("encodedSpace", "z")
    except (ElementTree.ParseError, ValueError):
        return None
    return sizes if all(sizes.values()) else None


def _data_exchange(raster: Raster, found: dict[str, "Dataset"]) -> Raster:
    """Line integrals, `−log((data − dark) / (white − dark))`, if there is a white field.

    They are NaN for a dead detector, and for a ray with no counts above the dark field's.
    """
    order = _text(found[PROJECTIONS].attrs.get("axes", "theta:y:x"))
    axes = "ZAX" if order.startswith("y") else "AZX"
    counts, views = raster.pixels, axes.index("A")

    @functools.cache
    def field(name: str) -> Array:
        """The mean of its frames, which are read one by one."""
        dataset = found.get(f"exchange/data_{name}")
        if dataset is None or not dataset.size:
            return np.zeros((), np.float32)
        if dataset.ndim == 2:
            return np.expand_dims(dataset[()].astype(np.float32), views)
        frames = (dataset[(ALL,) * views + (k,)] for k in range(dataset.shape[views]))
        total = sum(frame.astype(np.float32) for frame in frames)
        return np.expand_dims(total / dataset.shape[views], views)

    @functools.cache
    def beam() -> Array:
        beam = field("white") - field("dark")
        usual = np.quantile(np.nan_to_num(beam, posinf=0), 0.9)
        return np.where(beam > max(LEAST_BEAM * usual, 0), beam, np.nan)

    def signal(index: Index) -> Array:
        passed = counts.read(index).astype(np.float32)
        passed -= np.broadcast_to(field("dark"), counts.shape)[index]
        if not has_white:
            return passed
        share = passed / np.broadcast_to(beam(), counts.shape)[index]
        return -np.log(np.where(share > 0, share, np.nan))

    has_white = getattr(found.get("exchange/data_white"), "size", 0) > 0
    angles = None
    if (theta := found.get("exchange/theta")) is not None:
        angles = np.ravel(theta[()]).astype(float)
        unit = _text(theta.attrs.get("units", "degrees" if np.ptp(angles) > 7 else "radians"))
        angles = angles if unit.lower().startswith("rad") else np.radians(angles)
        if len(angles) != counts.shape[views]:
            raise Refusal(f"{raster.path} has {len(angles)} angles for {counts.shape[views]} views")
    pixels = Pixels(counts.shape, np.dtype(np.float32), signal)
    scan = Scan("ct", angles=angles, has_integrals=has_white)
    return raster.replace(pixels=pixels, axes=axes, scan=scan)
