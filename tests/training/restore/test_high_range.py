"""The command on scans and micrographs, whose edges are far stronger than a photograph's."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import skimage.transform
import tifffile
import torch
from pictures import run

from torchpd.layers import LearnedTV

SCENE = 255 * skimage.transform.resize(skimage.data.camera(), (128, 128))
ROWS, COLUMNS = np.mgrid[:96, :96]
RING = abs(np.hypot(ROWS - 45, 1.2 * (COLUMNS - 50)) - 40) < 3
SHAPES = {
    "edge": 1.0 * (COLUMNS + 0.3 * ROWS > 70),
    "bone": scipy.ndimage.gaussian_filter(1.0 * RING, 1),
    "points": 1.0 * ((ROWS % 59 == 11) & (COLUMNS % 67 == 7)),
    "bars": 1.0 * ((COLUMNS % 24 < 4) & (ROWS < 40)),
}


def noise(shape, width=0):
    values = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), width)
    return values / values.std()


def restored(capsys, y, flags="", **tags):
    tifffile.imwrite("a.tif", y, **tags)
    said = run(capsys, f"reconstruct a.tif --overwrite {flags}")
    return tifffile.imread("a-restored.tif").astype(float), said


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@pytest.mark.parametrize("width", [0, 1])
@pytest.mark.parametrize(
    ("dtype", "contrast"), [("u1", 10), ("u1", 1e3), ("u2", 1e3), ("f4", 1), ("f4", 1e6)]
)
@pytest.mark.parametrize("shape", SHAPES)
def test_no_block_gets_worse_and_flat_ones_get_better(shape, dtype, contrast, width, capsys):
    truth = 40 + 4 * contrast * SHAPES[shape]
    y = truth + 4 * noise(truth.shape, width)
    if dtype != "f4":
        truth, y = (v.clip(0, np.iinfo(dtype).max) for v in (truth, y.round()))
    x, _ = restored(capsys, y := y.astype(dtype))
    for top, left in np.ndindex(3, 3):
        block = np.s_[32 * top : 32 * top + 32, 32 * left : 32 * left + 32]
        most = 0.5 if np.ptp(truth[block]) < 0.01 else 1.1
        assert rms((x - truth)[block]) <= most * rms((y - truth)[block])


@pytest.mark.parametrize("name", ["camera", "restore-gray", "restore-color"])
@torch.no_grad()
def test_the_networks_hold_without_the_projection(name):
    model = LearnedTV.pretrained(name)
    truth = torch.tensor(1e5 * SHAPES["bone"]).float().expand(1, model.channels, -1, -1)
    error = model(truth + torch.randn_like(truth)) - truth
    assert error[..., 30:60, 35:65].square().mean().sqrt() < 0.25 and error.abs().max() < 6


@pytest.mark.parametrize("flags", ["", f"--noise {6 / 257}"])
def test_a_hot_pixel(flags, capsys):
    dim = 100 + 0.4 * SCENE
    y = (dim + 6 * noise(dim.shape)).round().astype("u2")
    y[60, 70] = dim[60, 70] = 65535
    x, _ = restored(capsys, y, flags)
    assert rms(x - dim) < 2.5 and x[60, 70] == 65535


@pytest.mark.parametrize("marker", [-9999, -3.4028235e38, 3.4028235e38, 1e20])
@pytest.mark.parametrize("where", [np.s_[60, 70], np.s_[:, :70]])
def test_no_data_values_are_kept(marker, where, capsys):
    clean = SCENE / 255
    y = (clean + 0.05 * noise(clean.shape)).astype("f4")
    plain, _ = restored(capsys, y)
    y[where] = marker
    x, _ = restored(capsys, y)
    has_data = y != y[where].flat[0]
    assert (x == y)[~has_data].all()
    assert rms((x - clean)[has_data]) < 1.05 * rms((plain - clean)[has_data])


def test_declared_no_data_is_kept_however_near_it_is(capsys):
    y = (100 + 5 * noise((48, 48))).round().astype("u2")
    x, _ = restored(capsys, y, extratags=[(42113, "s", 0, "95", True)])
    assert (x[y == 95] == 95).all() and x[y != 95].std() < 3


def test_a_marker_does_not_spread_in_deblurring(capsys):
    y = scipy.ndimage.gaussian_filter(SCENE[:48, :48] / 255, 1.6) + 0.005 * noise((48, 48))
    plain, _ = restored(capsys, y := y.astype("f4"), "--task deblur")
    y[20, 20] = plain[20, 20] = -9999
    assert abs(restored(capsys, y, "--task deblur")[0] - plain).max() < 0.02


@pytest.mark.parametrize("task", ["denoise", "superres"])
def test_a_wild_network_is_overruled_and_that_is_said(task, capsys):
    model = LearnedTV(4, width=2, stages=1)
    model.network.head.weight.data.normal_(std=30)
    model.save("wild.pt")
    y = (SCENE[:32, 40:72] / 255 + 0.02 * noise((32, 32))).astype("f4")
    flags = f"--task {task} --checkpoint wild.pt --noise 5.1"

    def misfit(x):
        return rms(x.reshape(32, -1, 32, len(x) // 32).mean((1, 3)) - y) / 0.02

    x, said = restored(capsys, y, flags)
    assert misfit(x) < 1.24 and "unlike the model's training data" in said
    x, said = restored(capsys, y, f"{flags} --no-consistency")
    assert misfit(x) > 2 and "unlike" not in said
