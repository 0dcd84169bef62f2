"""NumPy's and MATLAB's files. No pickle is ever loaded."""

import zipfile
from typing import IO

import numpy as np
import scipy
from numpy.lib import format as npy

from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import Shape, in_file, in_memory, in_stream
from torchpd.training._io.raster import Metadata, Raster, Request, others

NUMBERS = "biufc"
MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_npy(request: Request) -> Raster:
    file = request.resources.enter_context(request.path.open("rb"))
    shape, order, dtype = _header(file)
    if dtype.kind not in NUMBERS:
        kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype
        raise Refusal(f"{request.path} must hold one array of numbers, and holds {kind}")
    return Raster(request.path, "NumPy", in_file(file, file.tell(), shape, dtype, order))


def read_npz(request: Request) -> Raster:
    archive = request.resources.enter_context(zipfile.ZipFile(request.path))
    names, shapes = [n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")], {}
    for name in names:
        with archive.open(f"{name}.npy") as member:
            shape, _, dtype = _header(member)
        if dtype.kind in NUMBERS:
            shapes[name] = shape
        elif dtype.hasobject and (name == request.dataset or len(names) == 1):
            raise Refusal(f"{request.path} holds pickled objects, which are never loaded")
    name = request.choose(shapes)
    member = request.resources.enter_context(archive.open(f"{name}.npy"))
    shape, order, dtype = _header(member)
    pixels = in_stream(member, shape, dtype, order, request.resources)
    return Raster(request.path, "npz", pixels, metadata=Metadata(lost=others(names, name)))


def read_mat(request: Request) -> Raster:
    """Up to version 7, whose arrays are decoded whole. Version 7.3 is HDF5."""
    with request.path.open("rb") as file:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        shapes = {n: s for n, (s, kind) in listed.items() if kind in MATLAB_TYPES}
        if not shapes and any(kind in ("struct", "cell") for _, kind in listed.values()):
            raise Refusal(
                f"{request.path} has its data in structs or cells; save the array as a variable "
                "of its own"
            )
        name = request.choose(shapes)
        shape, kind = listed[name]
        request.check_size(*shape)
        array = scipy.io.loadmat(file, variable_names=[name])[name]
    # MATLAB stores whole numbers in the smallest type that holds them.
    dtype = np.result_type(MATLAB_TYPES[kind], *[np.complex64] * np.iscomplexobj(array))
    pixels = in_memory(array.astype(dtype, copy=False))
    return Raster(request.path, "MATLAB", pixels, metadata=Metadata(lost=others(listed, name)))


def write(file: IO[bytes], raster: Raster) -> set[str]:
    header = {"descr": npy.dtype_to_descr(raster.dtype), "fortran_order": False}
    npy.write_array_header_1_0(file, header | {"shape": raster.shape})
    for part in raster.pixels.parts(2 + (raster.shape[-1] <= 4)):
        file.write(np.ascontiguousarray(part).data)
    return set()


def _header(file: IO[bytes]) -> tuple[Shape, str, np.dtype]:
    is_first = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    return shape, "F" if is_fortran else "C", dtype
