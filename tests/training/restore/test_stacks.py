"""Stacks: their layouts, their memory, the size limit, and interruptions."""

import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from pictures import (
    CLEAN,
    fails,
    gains,
    load,
    noisy,
    quantised,
    run,
    save,
    score,
    stack,
    write_dicom,
)
from PIL import JpegImagePlugin

from torchpd.training._restore import restorer as _restore


@pytest.fixture
def unchanged(monkeypatch):
    """Leaves the solver out, for what concerns the files alone."""
    monkeypatch.setattr(_restore.Restorer, "__call__", lambda self, given: given.y)


@pytest.mark.parametrize("layout", ["YXC1", "YXS3", "CYX3", "YXC2", "ZYX5", "ZYXS3", "ZCYX2"])
def test_an_array_is_restored_in_its_own_layout(layout, capsys):
    axes, count = layout[:-1], int(layout[-1])
    planes = stack(*(5,) * (len(axes) - 3), count)
    arranged = (lambda a: np.moveaxis(a, -3, -1)) if axes[-1] != "X" else np.asarray
    np.save("a.npy", arranged(y := noisy(planes)))
    run(capsys, "reconstruct a.npy")
    x = load("a-restored.npy")
    assert x.shape == arranged(y).shape and x.dtype == y.dtype
    assert gains(np.moveaxis(x, -1, -3) if axes[-1] != "X" else x, y, planes) > 2


def test_four_planes_that_tifffile_marked_as_rgba(capsys):
    y = quantised(noisy(clean := stack(4)))
    tifffile.imwrite("a.tif", y, photometric="rgb", planarconfig="separate")
    assert "--axes SYX" in run(capsys, "reconstruct a.tif")
    assert gains(load("a-restored.tif") / 255, y / 255, clean) > 3
    run(capsys, "reconstruct a.tif --axes SYX --overwrite")
    assert np.array_equal(load("a-restored.tif")[3], y[3])


def test_an_ambiguous_layout_names_the_flag_that_settles_it(capsys):
    y = noisy(clean := stack(6))
    np.save("a.npy", np.moveaxis(y, 0, 2))
    assert "--axes ZYX or --axes YXZ" in fails(capsys, "reconstruct a.npy")
    assert "does not fit" in fails(capsys, "reconstruct a.npy --axes YX")
    assert "needs Y and X" in fails(capsys, "reconstruct a.npy --axes ZTY")
    run(capsys, "reconstruct a.npy --axes yxz")
    assert gains(np.moveaxis(load("a-restored.npy"), 2, 0), y, clean) > 3


def test_the_planes_of_a_channel_share_one_noise_level(monkeypatch, capsys):
    levels = []
    record = lambda self, given: levels.append(given.noise.item()) or given.y  # noqa: E731
    monkeypatch.setattr(_restore.Restorer, "__call__", record)
    deviations = np.array([[0.018, 0.08], [0.02, 0.08], [0.022, 0.08]])[..., None, None]
    np.save("a.npy", noisy(np.full((3, 2, 64, 64), 0.5), deviations))
    run(capsys, "reconstruct a.npy --axes ZCYX")
    assert levels == levels[:2] * 3 and levels[:2] == pytest.approx([0.02, 0.08], rel=0.15)


@pytest.mark.parametrize(
    ("task", "depth"),
    [
        ("--checkpoint denoise-gray", 3),
        ("", 12),
        ("--task inpaint --weight 0.001 --iterations 300", 6),
    ],
)
def test_a_volume_gains_from_its_neighbouring_planes(task, depth, capsys):
    clean = np.stack([CLEAN[:24, :32]] * depth)
    y = clean * (np.random.default_rng(0).random(clean.shape) < 0.3)
    y = y if "inpaint" in task else noisy(clean)
    save("a.nii", np.moveaxis(y, 0, 2).astype("f4"))
    run(capsys, f"reconstruct a.nii {task} --out planes.nii")
    run(capsys, f"reconstruct a.nii {task} --volume --out volume.nii")
    planes, volume = (np.moveaxis(load(f"{name}.nii"), 2, 0) for name in ("planes", "volume"))
    assert score(volume, clean) > score(planes, clean) + 1


@pytest.mark.parametrize("suffix", ["tif", "nii.gz", "npy", "npz", "h5"])
def test_memory_does_not_grow_with_the_planes(suffix, unchanged, capsys):
    """`benchmarks/large_stack.py` measures a whole process, with the solver."""
    peaks = []
    for count in (2, 8, 80):  # the first imports what it needs
        planes = np.ones((count, 128, 128), "f8")
        save(f"{count}.{suffix}", planes.T if "nii" in suffix else planes)
        tracemalloc.start()
        run(capsys, f"reconstruct {count}.{suffix} --noise 5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * planes.nbytes


def test_a_huge_file_is_refused_from_its_header(capsys):
    """None of these has the pixels that it claims, so decoding would call it damaged."""
    shape = (4000, 4000, 4000)
    with open("a.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("image", shape, "f4", chunks=True)
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    Path("a.nii").write_bytes(header.binaryblock + bytes(4))
    write_dicom("a.dcm", quantised(CLEAN), Rows=4000, Columns=4000, NumberOfFrames=4000)
    for suffix in ("npy", "h5", "nii", "dcm"):
        line = fails(capsys, f"reconstruct a.{suffix}")
        assert "4000 × 4000 × 4000 pixels, over the limit" in line and "--max-pixels" in line


@pytest.mark.parametrize("suffix", ["tif", "nii.gz", "npz", "mat"])
def test_the_limit_counts_every_plane(suffix, unchanged, capsys):
    save(name := f"a.{suffix}", quantised(stack(5)))
    assert "over the limit" in fails(capsys, f"reconstruct {name} --max-pixels 3839")
    assert "over the limit" in fails(capsys, f"train --data {name} --max-pixels 3839")
    run(capsys, f"reconstruct {name} --max-pixels 3840")


@pytest.mark.parametrize("stage", ["reading", "solving", "writing"])
def test_running_out_of_memory_is_one_line_and_loses_nothing(stage, monkeypatch, capsys):
    save("a.jpg", quantised(noisy()))
    Path("b.tif").write_bytes(b"earlier")
    owner, name, allocate = {
        "reading": (JpegImagePlugin.JpegImageFile, "load", bytearray),
        "solving": (_restore.Restorer, "__call__", lambda n: torch.empty(n, dtype=torch.uint8)),
        "writing": (tifffile.TiffWriter, "write", lambda n: np.empty(n, "u1")),
    }[stage]
    monkeypatch.setattr(owner, name, lambda *_, **__: allocate(2**60))
    capsys.readouterr()
    line = fails(capsys, "reconstruct a.jpg --noise 10 --out b.tif --overwrite")
    assert "out of memory" in line and "damaged" not in line
    assert Path("b.tif").read_bytes() == b"earlier" and len(list(Path().iterdir())) == 2


KILLED = """
import os, sys
from torchpd.training import __main__
from torchpd.training._restore import restorer as _restore
from torchpd.training._io import tiff_writing

def pages(*arguments, own=tiff_writing._pages):
    for number, page in enumerate(own(*arguments)):
        if number == 30:
            os.kill(os.getpid(), {signal})
        yield page

tiff_writing._pages, _restore.Restorer.__call__ = pages, lambda self, given: 1 - given.y
sys.exit(__main__.run())
"""


@pytest.mark.parametrize(("kill", "out"), [(signal.SIGKILL, "a.tif"), (signal.SIGTERM, "b.tif")])
def test_a_kill_while_writing_leaves_every_file_whole(kill, out, unchanged, capsys):
    save("a.tif", quantised(np.stack([CLEAN] * 40)))
    save("b.tif", quantised(CLEAN))
    files = lambda: {path.name: path.read_bytes() for path in Path().iterdir()}  # noqa: E731
    before, line = files(), f"reconstruct a.tif --noise 5 --out {out} --overwrite"
    script = KILLED.format(signal=int(kill))
    done = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True)
    assert done.returncode in (-kill, 128 + kill) and b"Traceback" not in done.stderr
    after = files()
    assert before.items() <= after.items()
    assert [len(after[name]) > 0 for name in after.keys() - before] == [True] * (kill == 9)
    run(capsys, line)
    assert files().keys() == before.keys()
