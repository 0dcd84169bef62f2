"""Blurred images, k-space and sinograms, with their kernels and masks, in any layout and units."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import skimage.transform
import torch
from pictures import CLEAN, fails, load, noisy, quantised, run, save, score

from torchpd.layers import LearnedTV
from torchpd.training import psnr, read_image, ssim
from torchpd.training._restore import inversion, tiles

KERNEL = np.array(
    [[0, 0, 0, 1, 2], [0, 0, 3, 4, 1], [1, 4, 5, 1, 0], [2, 2, 0, 0, 0], [1] + [0] * 4]
)
COLUMNS = (np.abs(np.arange(48) - 24) < 6) | (np.random.default_rng(0).random(48) < 0.4)
PHANTOM = np.pad(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (22, 22)), 5)


def blurred(scene, mode="wrap"):
    return noisy(scipy.ndimage.convolve(scene, KERNEL / KERNEL.sum(), mode=mode), 0.005)


def k_space(image):
    shifted = np.fft.ifftshift(image, (-2, -1))
    return np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), (-2, -1)).astype("c8")


def result(capsys, line, name="x.npy"):
    run(capsys, f"reconstruct {line} --out {name} --overwrite")
    return load(name)


def test_a_kernel_counts_the_same_in_any_format_and_units(capsys):
    np.save("y.npy", y := blurred(CLEAN))
    kernels = {"k.npy": KERNEL / KERNEL.sum(), "k.tif": (200 * KERNEL).astype("f4")}
    kernels |= dict.fromkeys(("k.png", "k.dcm"), (50 * KERNEL).astype("u1"))
    kernels |= dict.fromkeys(("k.mat", "k.npz", "k.h5", "k.nii"), 1e-9 * KERNEL)
    scores = []
    for name, kernel in kernels.items():
        save(name, kernel)
        scores.append(score(result(capsys, f"y.npy --kernel {name}")))
    assert min(scores) > score(y) + 4 and np.ptp(scores) < 0.01
    np.savez("two.npz", a=KERNEL, b=KERNEL.T)
    assert "pick one as two.npz:NAME" in fails(capsys, "reconstruct y.npy --kernel two.npz")


def test_a_blurred_photograph_is_a_crop_of_a_larger_scene(capsys):
    scene = 0.2 + 0.6 * skimage.data.camera()[90:150, 190:258] / 255
    np.save("y.npy", y := blurred(scene)[10:-10, 10:-10])
    np.save("k.npy", KERNEL)
    crop, reflect, circular = (
        score(result(capsys, f"y.npy --kernel k.npy {flag}"))
        for flag in ("", "--padding reflect", "--padding circular")
    )
    assert crop > max(score(y) + 1.5, reflect, circular + 1)


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "nii", "mat"])
def test_a_mask_of_any_format_implies_inpainting(suffix, capsys):
    known = np.random.default_rng(0).random(CLEAN.shape) < 0.6
    save("y.png", quantised(np.where(known, CLEAN, 1)))
    save(f"m.{suffix}", known.astype("u1"))
    assert score(result(capsys, f"y.png --mask m.{suffix}", "x.png") / 255) > 29


@pytest.mark.parametrize("task", ["--factor 3", "--mask m.npy", "--kernel k.npy --padding reflect"])
def test_a_large_image_is_inverted_in_tiles(task, monkeypatch, capsys):
    np.save("y.npy", CLEAN[:20, :22] if "factor" in task else CLEAN)
    np.save("m.npy", np.random.default_rng(0).random(CLEAN.shape) < 0.7)
    np.save("k.npy", KERNEL)
    whole = result(capsys, line := f"y.npy {task} --weight 0.001 --iterations 100")
    for name, value in {"LARGEST_WHOLE": 1000, "TILE": 32, "OVERLAP": 8}.items():
        monkeypatch.setattr(tiles if name == "TILE" else inversion, name, value)
    assert 0 < np.std(result(capsys, line) - whole) < 1 / 255


def test_k_space_in_any_layout_and_units(capsys):
    y = k_space(CLEAN) * COLUMNS
    np.save("y.npy", y)
    expected = score(abs(result(capsys, "y.npy --task mri")))
    classical = score(abs(result(capsys, "y.npy --task mri --weight 0.001")))
    assert min(expected, classical - 1) > score(abs(k_space(y.conj())))
    np.save("m.npy", COLUMNS)
    np.save("full.npy", k_space(CLEAN))
    assert score(abs(result(capsys, "full.npy --mask m.npy"))) == pytest.approx(expected, abs=0.1)
    np.save("parts.npy", np.stack([y.real, y.imag], 2))
    parts = result(capsys, "parts.npy --task mri")
    assert score(np.linalg.norm(parts, axis=2)) == pytest.approx(expected, abs=0.1)
    for scale in (1e-4, 0.1, 300):
        np.save("scaled.npy", scale * y)
        x = result(capsys, "scaled.npy --task mri")
        assert score(abs(x) / scale) == pytest.approx(expected, abs=0.1)
    assert "--task mri" in fails(capsys, "reconstruct y.npy")
    np.save("plain.npy", np.fft.fft2(CLEAN))
    assert "centred" in fails(capsys, "reconstruct plain.npy --task mri")
    assert "has no effect" in run(capsys, "reconstruct y.npy --coils auto --iterations 1")


def test_a_fastmri_file_needs_no_flags(capsys):
    across = 0.8 + 0.6 * np.sin(np.arange(48) * np.pi / 24)
    coils = np.stack([np.cos(across), 1j * np.sin(across)])[:, None]
    clean = np.stack([CLEAN, CLEAN[::-1]])
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = 1e-4 * k_space(clean[:, None] * coils) * COLUMNS
        file["mask"], file["reconstruction_rss"] = COLUMNS, 1e-4 * clean
    assert score(1e4 * abs(result(capsys, "a.h5")), clean) > 29
    assert "--task mri, not ct" in fails(capsys, "reconstruct a.h5 --task ct")
    assert "2 images" in run(capsys, "eval --data a.h5 --crop 16")


def test_the_sinogram_of_scikit_image(capsys):
    np.save("y.npy", skimage.transform.radon(PHANTOM, np.arange(45) * 4.0))
    assert score(result(capsys, "y.npy --task ct"), PHANTOM) > 30


def test_a_data_exchange_scan_is_normalised_and_centred(capsys):
    angles = np.arange(60) * 3.0
    integrals = np.pad(skimage.transform.radon(PHANTOM, angles).T / 10, ((0, 0), (5, 0)))
    beam = np.linspace(9000, 11000, 37)
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = 100 + beam * np.exp(-np.stack([integrals, integrals / 2], 1))
        file["exchange/data_white"] = np.broadcast_to(100 + beam, (3, 2, 37))
        file["exchange/data_dark"], file["exchange/theta"] = np.full((3, 2, 37), 100), angles
    said = run(capsys, "reconstruct a.h5 --size 33 --out x.tif")
    assert float(said.split("at detector ")[1].split(";")[0]) == pytest.approx(21, abs=0.2)
    for x, scale in zip(load("x.tif"), (10, 20), strict=True):
        assert score(scale * x[:32, :32], PHANTOM) > 27


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("i2", 4095), ("f4", 255), ("f4", 1e-4)])
def test_an_array_written_as_a_picture_shows_it(dtype, white, capsys):
    np.save("a.npy", (white * noisy()).astype(dtype))
    result(capsys, "a.npy", "x.png")
    x = read_image("x.png")[0].numpy()
    assert score(x * (noisy().max() if white < 1 else 1)) > score(noisy()) + 3


def test_a_saved_model_keeps_its_task(capsys):
    save("a.png", quantised(CLEAN))
    run(capsys, "train --data a.png --factor 3 --steps 1 --width 4 --patch 12 --iterations 2")
    LearnedTV.load("runs/superres/checkpoint.pt").save("model.pt")
    assert result(capsys, "a.png --checkpoint model.pt", "x.png").shape == (120, 144)
    assert str(Path.cwd()).encode() not in Path("model.pt").read_bytes()
    assert "trained for --task superres" in fails(
        capsys, "reconstruct a.png --checkpoint model.pt --task denoise"
    )


def test_one_image_needs_no_batch_axis():
    save("a.png", quantised(noisy()))
    y, model = read_image("a.png"), LearnedTV.pretrained("denoise-gray")
    x = model(y)
    assert torch.equal(x, model(y[None])[0])
    for measure in (psnr, ssim):
        assert torch.equal(measure(x, y), measure(x[None], y[None])[0])
        with pytest.raises(ValueError, match=r"x\[:, None\]"):
            measure(x.expand(5, -1, -1), y.expand(5, -1, -1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct a.png --task denoise --kernel a.png", "--kernel is for --task deblur"),
        ("reconstruct a.png --factor 2 --mask a.png", "does not go with --mask"),
        ("reconstruct a.png --task deblur --coils auto", "--coils is for --task mri"),
        ("reconstruct a.png --task inpaint --centre 3", "--centre is for --task ct"),
        ("reconstruct a.png --weight 0.1", "--weight"),
        ("reconstruct a.png --volume", "no depth"),
        ("reconstruct a.png --dataset x", "holds one array"),
        ("reconstruct a.png --range 5 1", "--range"),
        ("reconstruct a.png --format tif --out b.png", "--format tif"),
        ("reconstruct a.png --out b.xyz", "no format"),
        ("reconstruct a.png --mask small.npy", "does not fit"),
        ("reconstruct a.png --kernel small.npy", "positive sum"),
        ("train --keep 0.5", "--keep needs --task"),
        ("train --axes ZYX", "--axes is for the files of --data"),
        ("train --measured .", "--measured needs"),
        ("eval --task denoise --angles 9", "--angles is for --task ct"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(line, message, capsys):
    save("a.png", quantised(CLEAN))
    np.save("small.npy", np.zeros((3, 5)))
    assert message in fails(capsys, line)


@pytest.mark.parametrize(
    ("task", "flags"),
    [
        ("", ("--noise 40", "--iterations 1", "--noise 40 --range 0 2")),
        ("--task deblur", ("--noise 9", "--weight 0.02", "--padding zeros", "--iterations 2")),
        ("--task ct --axes AX --size 16", ("--arc 360", "--centre 20", "--size 18", "--noise 99")),
    ],
)
def test_every_other_flag_changes_the_result(task, flags, capsys):
    np.save("y.npy", noisy()[:24, :32])
    found = [result(capsys, f"y.npy {task} {flag}").tobytes() for flag in ("", *flags)]
    assert len(set(found)) == len(found)
