"""CT scans as instruments give them: off the centre, with dead detectors, and as raw counts."""

import math
import re

import h5py
import nibabel
import numpy as np
import pytest
import skimage.data
import skimage.transform
import torch
from pictures import fails, load, run

from torchpd.layers.tv import _selection
from torchpd.operators import Radon
from torchpd.training._io.errors import Refusal
from torchpd.training._restore import inversion
from torchpd.training._tasks.sinograms import counts_in_air, line_integrals

PHANTOM = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (32, 32)) / 5
TV = "--weight 0.002 --iterations 30"


def sinogram(views=48, degrees=180, detectors=48, centre=None, image=PHANTOM):
    angles = torch.arange(views).double() * math.radians(degrees) / views
    scanner = Radon(len(image), angles, detectors, centre=centre)
    return scanner(torch.tensor(image)[None, None])[0, 0].numpy()


def exchange(counts, white=None, degrees=180):
    with h5py.File("y.h5", "w") as file:
        file["exchange/data"], file["exchange/data_dark"] = counts, np.full(counts[:2].shape, 100.0)
        file["exchange/theta"] = np.arange(len(counts)) * degrees / len(counts)
        if white is not None:
            file["exchange/data_white"] = np.stack([white, white])


def restored(capsys, line):
    """What the command said, and the relative error of the middle of its result."""
    said, x = run(capsys, f"reconstruct {line} --out x.npy --overwrite"), load("x.npy")
    rim = (x.shape[-1] - 32) // 2
    errors = (x[..., rim : rim + 32, rim : rim + 32] - PHANTOM).reshape(-1, 32 * 32)
    return said, np.linalg.norm(errors, axis=1).max() / np.linalg.norm(PHANTOM)


@pytest.mark.parametrize("flags", [TV, f"{TV} --volume", "--iterations 2"])
def test_dead_detectors_are_left_out(flags, capsys):
    white = np.full((2, 48), 10100.0)
    counts = 100 + 10000 * np.exp(-np.stack([sinogram()] * 2, 1))
    white[0, 20], counts[:, 0, 20] = 100, 100
    white[0, 29], counts[:, 0, 29] = 100.4, np.random.default_rng(0).normal(100.4, 1, 48)
    white[1, 16], counts[:, 1, 16] = 65535, 65535  # stuck at the top
    counts[:, 1, 27] = 100  # it died after the white field
    counts[5, 1], counts[9, 0, 24] = 0, np.nan  # a lost view, and a lost ray
    exchange(counts, white)
    said, error = restored(capsys, f"y.h5 --size 32 {flags}")
    assert "with 4 dead detectors" in said and error < 0.12


@pytest.mark.parametrize("value", [0, 13.8, np.nan, np.inf])
@pytest.mark.parametrize("columns", [[19], [15, 16, 17, 18, 19, 20, 30]])
def test_dead_columns_of_a_plain_sinogram_are_found(value, columns):
    y = sinogram() + np.random.default_rng(0).normal(0, 0.01, (2, 48, 48))
    y[1][:, columns] = value
    dead = np.isnan(line_integrals(y, None))
    assert not dead[0].any() and list(np.flatnonzero(dead[1].any(0))) == columns


def test_a_sound_sinogram_is_left_as_it_is():
    radius = np.hypot(*np.ogrid[-16:17, -16:17])
    images = [PHANTOM, radius < 12, (radius < 12) & (radius > 10), radius < 1, np.ones((32, 32))]
    geometries = [{}, {"degrees": 40}, {"degrees": 360, "detectors": 30, "centre": 5.0}]
    scans = [sinogram(**g, image=image.astype(float)) for image in images for g in geometries]
    for y in [*scans, sinogram(detectors=24, centre=13.4)]:
        for noise in (0, 0.02):
            noisy = y + noise * y.max() * np.random.default_rng(0).normal(size=y.shape)
            assert counts_in_air(noisy, "y") is None
            assert np.array_equal(line_integrals(noisy, None), noisy)


@pytest.mark.parametrize("form", ["shares", "integers", "exchange", "told"])
def test_raw_counts_are_converted(form, capsys):
    shares = np.exp(-sinogram())
    counts = np.random.default_rng(0).poisson(np.linspace(38000, 42000, 48) * shares).astype("u2")
    counts[:, 20] = 0
    exchange(100.0 + counts[:, None])
    np.save("y.npy", {"shares": shares, "told": 7 * shares}.get(form, counts))
    line = {"exchange": "y.h5", "told": "y.npy --air 7"}.get(form, "y.npy")
    said, error = restored(capsys, f"{line} --task ct --size 32 {TV}")
    assert ("these are counts" in said) == (form != "told")
    assert error < 0.12


@pytest.mark.parametrize("flags", ["", "--volume"])
def test_the_middle_slice_may_hold_only_air(flags, capsys):
    y = sinogram(centre=22.3) * np.array([1, 0, 1])[:, None, None]
    np.save("y.npy", np.random.default_rng(0).poisson(40000 * np.exp(-y)))
    run(capsys, f"reconstruct y.npy --axes ZAX --size 32 --centre auto {TV} {flags} --out x.npy")
    assert np.linalg.norm(load("x.npy")[0] - PHANTOM) < 0.15 * np.linalg.norm(PHANTOM)


def test_counts_may_have_dead_or_shaded_ends(capsys):
    counts = np.random.default_rng(0).poisson(40000 * np.exp(-sinogram()))
    counts[:, :4] = counts[:, -3:] = 0
    np.save("y.npy", counts)
    said, error = restored(capsys, f"y.npy --axes AX --size 32 {TV}")
    assert "with 7 dead detectors" in said and error < 0.12
    np.save("y.npy", counts + 9)
    assert "--air converts counts" in restored(capsys, f"y.npy --axes AX --size 32 {TV}")[0]


def test_counts_are_told_from_half_an_object():
    y = sinogram(degrees=360, detectors=30, centre=5.0)
    assert counts_in_air(900 * np.exp(-y), "y") == pytest.approx(900)


@pytest.mark.parametrize(
    "y",
    [
        -sinogram(),
        np.rint(900 * np.exp(-sinogram(detectors=26, image=0 * PHANTOM + 0.05))),  # it sees no air
        np.exp(-sinogram() - np.linspace(-0.6, 0.6, 48) ** 2),  # a beam that fades at its ends
    ],
)
def test_the_logarithm_is_asked_for_where_air_is_unclear(y):
    with pytest.raises(Refusal, match=r"−log\(counts / white\)"):
        counts_in_air(y, "y")


def test_a_whole_turn_may_see_half_the_object(capsys):
    y = sinogram(90, 360, 28, 6.0)
    exchange(100 + 1000 * np.exp(-y[:, None]), np.full((1, 28), 1100.0), 360)
    said, error = restored(capsys, f"y.h5 {TV}")
    assert float(said.split("at detector ")[1].split(";")[0]) == pytest.approx(6, abs=0.1)
    assert error < 0.12


@pytest.mark.parametrize("flags", ["--weight auto", "--volume"])
def test_classical_tv_chooses_its_weight_and_names_it(flags, monkeypatch, capsys):
    monkeypatch.setattr(inversion, "ITERATIONS", 15)
    monkeypatch.setattr(_selection, "MOST_FOLDS", 1)
    np.save("y.npy", sinogram() + np.random.default_rng(0).normal(0, 0.08, (2, 48, 48)))
    line = "y.npy --axes ZAX --size 32 --iterations 30"
    said, error = restored(capsys, f"{line} {flags}")
    (weight,) = map(float, re.findall(r"--weight (\S+) best predicts", said))
    line += " --volume" * (flags == "--volume")
    low, same, high = (restored(capsys, f"{line} --weight {weight * k}")[1] for k in (0.2, 1, 5))
    assert error == pytest.approx(same, rel=0.01) and error < min(low, high)


def test_an_axis_that_cannot_be_found_is_asked_for(capsys):
    np.save("y.npy", sinogram(degrees=120, detectors=20, centre=12.0))
    assert "with --centre" in fails(capsys, "reconstruct y.npy --axes AX --arc 120 --centre auto")
    np.save("y.npy", sinogram(centre=27.0))
    assert "seems to be at detector 27.0" in restored(capsys, f"y.npy --task ct {TV}")[0]


# A laboratory scanner, in mm, whose pixels are 0.1 mm wide. It scans balls, each of which has a
# centre (depth, down, across), a radius, and an attenuation per mm. The first is taller than the
# detector.
LABORATORY = "--source-distance 6 --detector-distance 3 --spacing 0.15"
BALLS = ((0, 0, 0), 1.0, 0.4), ((0.1, 0.3, -0.4), 0.35, 0.5), ((-0.2, -0.45, 0.2), 0.3, -0.4)


def projections(degrees, centre, heights):
    """Exact line integrals `(40, rows, 24)`, for rows that lie `heights` above the source."""
    columns = (np.arange(96) - 1.5) / 4 - centre  # four rays to a detector
    turn, row, column = np.meshgrid(
        np.radians(np.arange(40) * degrees / 40), heights, columns, indexing="ij"
    )
    along = np.stack([0 * turn, np.cos(turn), np.sin(turn)], 3)
    across = np.stack([0 * turn, -np.sin(turn), np.cos(turn)], 3)
    rays = 9 * along + 0.15 * (column[..., None] * across + row[..., None] * [1, 0, 0])
    rays /= np.linalg.norm(rays, axis=3, keepdims=True)
    misses = ((np.cross(middle + 6 * along, rays) ** 2).sum(3) for middle, _, _ in BALLS)
    lines = sum(
        2 * v * np.sqrt((r**2 - m).clip(0)) for m, (_, r, v) in zip(misses, BALLS, strict=True)
    )
    return lines.reshape(40, -1, 24, 4).mean(3)


def error_in_balls(x, heights):
    """The relative error of each slice."""
    line = np.arange(24) - 11.5
    points = 0.1 * np.stack(np.meshgrid(heights, line, line, indexing="ij"), 3)
    truth = sum(
        value * ((radius - np.linalg.norm(points - middle, axis=3)) / 0.1 + 0.5).clip(0, 1)
        for middle, radius, value in BALLS
    )
    errors = np.linalg.norm(x.reshape(truth.shape) - truth, axis=(1, 2))
    return errors / np.linalg.norm(truth, axis=(1, 2))


@pytest.mark.parametrize(
    ("degrees", "centre", "flags"),
    [
        (360, 11.5, "--iterations 2"),
        (-360, 12.3, "--clockwise --centre auto --weight 0.15 --iterations 30"),
        (220, 11.5, "--arc 220 --weight 0.15 --iterations 30"),
    ],
)
def test_a_fan_beam(degrees, centre, flags, capsys):
    np.save("y.npy", projections(degrees, centre, [0])[:, 0])
    run(capsys, f"reconstruct y.npy --axes AX {LABORATORY} {flags} --out x.npy")
    assert error_in_balls(load("x.npy"), [0]) < 0.1


def test_a_cone_beam_from_raw_counts(capsys):
    heights, white = np.arange(10) - 3.5, np.full((10, 24), 10100.0)
    counts = 100 + 10000 * np.exp(-projections(360, 12.3, heights))
    white[2, 9] = counts[:, 2, 9] = 100
    exchange(counts, white, 360)
    flags = "--centre-row 3.5 --volume --weight 0.15 --iterations 30"
    said = run(capsys, f"reconstruct y.h5 {LABORATORY} {flags} --out x.nii")
    assert "left out 40 unusable measurements, with 1 dead detector" in said
    assert nibabel.load("x.nii").header.get_zooms() == pytest.approx((0.1, 0.1, 0.1))
    errors = error_in_balls(np.moveaxis(load("x.nii"), 2, 0), heights)
    assert errors[:-1].max() < 0.12 and errors[-1] < 0.18  # the cone sees half of the last slice


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (LABORATORY, "AZX for a cone's projections"),
        (f"{LABORATORY} --axes AZX", "a cone needs --volume"),
        ("--axes AQX --source-distance 60", "needs both --source-distance and --detector-distance"),
        (
            "--axes AQX --size 24 --source-distance 6 --detector-distance 3",
            "of a detector as --spacing",
        ),
        ("--axes AZX --centre-row 1", "--centre-row is for a cone"),
        (f"{LABORATORY} --task mri", "is for --task ct"),
    ],
)
def test_an_incomplete_geometry_is_refused(flags, message, capsys):
    np.save("y.npy", projections(360, 11.5, [-1, 0, 1]))
    assert message in fails(capsys, f"reconstruct y.npy {flags}")
