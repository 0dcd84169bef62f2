"""What the tests of the command share: a picture, a way to run it, and files of each format."""

import h5py
import nibabel
import numpy as np
import pydicom
import scipy.io
import skimage.data
import tifffile
from PIL import Image

from torchpd.training._cli.main import main

CLEAN = 0.2 + 0.6 * skimage.data.camera()[100:140, 200:248] / 255


def noisy(clean=CLEAN, level=0.06, seed=0):
    return (clean + level * np.random.default_rng(seed).normal(size=clean.shape)).clip(0, 1)


def quantised(values, white=255, dtype=np.uint8):
    return np.rint(values * white).astype(dtype)


def stack(*outer):
    """Different crops `(*outer, 24, 32)`."""
    crops = [CLEAN[n : n + 24, n : n + 32] for n in range(np.prod(outer))]
    return np.reshape(crops, (*outer, 24, 32))


def score(x, clean=CLEAN):
    assert np.shape(x) == clean.shape
    return -10 * np.log10(np.mean(np.abs(x - clean) ** 2))


def run(capsys, line):
    """What a command that succeeds says."""
    capsys.readouterr()
    code, said = main(line.split()), capsys.readouterr()
    assert code == 0, said.err
    return said.out + said.err


def fails(capsys, *arguments):
    """The one line that a failing command prints."""
    capsys.readouterr()
    try:
        code = main([word for argument in arguments for word in argument.split()])
    except SystemExit as stop:
        code = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert code != 0
    return line


def write_dicom(path, pixels, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.CTImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize)
    dataset.update(tags)
    dataset.save_as(path, enforce_file_format=True)


def save(name, array):
    """With the library of the format that the suffix names."""
    suffix = name.split(".", 1)[1]
    if suffix == "npy":
        np.save(name, array)
    elif suffix == "npz":
        np.savez_compressed(name, image=array, exposure=0.1)
    elif suffix == "mat":
        scipy.io.savemat(name, {"image": array, "note": "text"})
    elif suffix == "h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("scan/image", data=array, compression="gzip")
    elif suffix.startswith("nii"):
        nibabel.Nifti1Image(array, np.eye(4)).to_filename(name)
    elif suffix == "dcm":
        write_dicom(name, array)
    elif suffix.endswith("tif"):
        tifffile.imwrite(name, array)
    else:
        Image.fromarray(array).save(name, lossless=True, quality=100)


def load(name):
    suffix = name.split(".", 1)[1]
    if suffix.startswith("nii"):
        return np.asarray(nibabel.load(name, mmap=False).dataobj)
    if suffix in ("npy", "tif", "ome.tif"):
        return np.load(name) if suffix == "npy" else tifffile.imread(name)
    with Image.open(name) as image:
        return np.asarray(image)


def gains(x, y, clean):
    """The least gain in dB over the planes."""
    planes = (np.reshape(part, (-1, *clean.shape[-2:])) for part in (x, y, clean))
    return min(score(a, c) - score(b, c) for a, b, c in zip(*planes, strict=True))
