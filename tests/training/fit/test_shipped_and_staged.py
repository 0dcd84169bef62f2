"""The command with the shipped models, and its training of staged ones."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from pictures import CLEAN, fails, load, noisy, quantised, run, save, score

from torchpd.layers import LearnedTV
from torchpd.training import train
from torchpd.training._cli.main import main
from torchpd.training._fit import muon as _muon
from torchpd.training._fit import trainer as _trainer

SMALL = "--data photos --width 4 --stages 2 --iterations 2 --patch 16 --batch-size 1"


def restored(capsys, flags=""):
    said = run(capsys, f"reconstruct a.npy --range 0 1 --overwrite {flags}")
    return load("a-restored.npy"), said


@pytest.mark.parametrize(("flags", "name"), [("", "camera"), ("--noise 15", "restore-gray")])
def test_the_default_denoiser(flags, name, capsys):
    save("a.npy", y := noisy().astype("f4"))
    x, said = restored(capsys, flags)
    with torch.no_grad():
        expected = LearnedTV.pretrained(name)(torch.tensor(y)[None], noise=15 / 255)[0]
    assert np.std(x - expected.numpy()) < 0.003
    found = re.findall(r"found noise of (\S+)", said)
    assert [float(level) for level in found] == ([] if flags else [pytest.approx(15, rel=0.2)])


@pytest.mark.parametrize("flags", ["", "--noise 15", "--task deblur --kernel point.npy"])
def test_more_strength_takes_more_away(flags, capsys):
    save("a.npy", y := noisy().astype("f4"))
    save("point.npy", np.ones((1, 1)))
    left = [np.std(restored(capsys, f"{flags} --strength {s}")[0] - y) for s in (0, 0.5, 1, 3)]
    assert left[0] < left[2] / 10 and (np.diff(left) > 1e-3).all()


def test_deblurring_takes_the_shipped_model_unless_given_a_weight(capsys):
    scene, kernel = skimage.data.camera()[90:160, 190:260] / 255, np.eye(7) / 7
    clean = scene[3:-3, 3:-3]
    save("a.npy", noisy(scipy.ndimage.convolve(scene, kernel)[3:-3, 3:-3], 0.02))
    save("kernel.npy", kernel)
    x, said = restored(capsys, "--kernel kernel.npy")
    assert float(re.findall(r"found noise of (\S+)", said)[0]) == pytest.approx(5.1, rel=0.25)
    for weight in (0.002, 0.005):
        tv, _ = restored(capsys, f"--kernel kernel.npy --weight {weight}")
        assert score(x, clean) > score(tv, clean) + 0.3
    named, _ = restored(capsys, "--kernel kernel.npy --checkpoint restore-gray")
    assert np.array_equal(named, x)
    assert "denoise" in fails(capsys, "reconstruct a.npy --kernel kernel.npy --checkpoint camera")


def test_clipped_white_noise_leaves_no_bias(capsys):
    clean = np.broadcast_to(np.linspace(0.01, 0.99, 96)[:, None], (48, 96, 3))
    save("a.png", y := quantised(noisy(clean, 0.12)))
    run(capsys, "reconstruct a.png")
    before, after = (np.mean(v[:, :6] / 255 - clean[:, :6]) for v in (y, load("a-restored.png")))
    assert abs(after) < 0.6 * before


def test_photon_counts(capsys):
    counts = np.random.default_rng(0).poisson(60 * CLEAN)
    save("a.tif", (100 + 16 * counts).astype("u2"))
    run(capsys, "reconstruct a.tif")
    assert score((load("a-restored.tif") - 100.0) / (16 * 60)) > score(counts / 60) + 6


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
@pytest.mark.parametrize("steps", [_muon.orthogonalised, _muon.orthogonalised_in_bfloat16])
def test_muon_keeps_directions_and_evens_their_sizes(steps, shape):
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    found = left.T @ steps(left * torch.logspace(-5, -6.5, 8) @ right).float() @ right.T
    assert (found - torch.eye(8)).abs().max() < 0.35


@pytest.mark.parametrize("task", ["camera", "any"])
def test_a_staged_run_resumes_exactly(task, capsys, monkeypatch):
    Path("photos").mkdir()
    save("photos/a.png", skimage.data.astronaut()[50:90, 200:250])
    save("photos/b.png", quantised(CLEAN[:20, :20]))
    line = f"train --task {task} {SMALL} --steps 12 --checkpoint-every 4"
    run(capsys, f"{line} --out whole")
    loss = _trainer.Trainer.loss
    with monkeypatch.context() as patch:
        patch.setattr(_trainer.Trainer, "loss", lambda self, step: loss(self, step) / (step < 6))
        assert main(f"{line} --out cut".split()) == 1
    run(capsys, "train --resume --out cut")
    whole, cut = (LearnedTV.load(f"{name}/checkpoint.pt") for name in ("whole", "cut"))
    assert whole.blind == (task == "camera")
    assert all(map(torch.equal, whole.parameters(), cut.parameters()))
    run(capsys, "reconstruct photos/a.png --checkpoint whole")


@pytest.mark.parametrize("in_bfloat16", [False, True])
def test_muon_descends(in_bfloat16):
    kernel = torch.nn.Parameter(torch.randn(4, 2, 3, 3))
    muon, before = _muon.Muon([kernel], weight_decay=0), kernel.norm().item()
    muon.param_groups[0]["lr"], muon.in_bfloat16 = 0.2, in_bfloat16
    for _ in range(20):
        kernel.grad = kernel.detach().clone()
        muon.step()
    assert kernel.norm() < before / 2


@pytest.mark.parametrize("default_device", ["cpu", "meta"])
def test_training_a_staged_model_lowers_its_loss(default_device):
    clean = torch.tensor(CLEAN).float().reshape(1, *CLEAN.shape[-2:])
    model, y = LearnedTV(2, width=4, stages=1), clean + 0.1 * torch.randn_like(clean)
    # Only the kernels move, so only Muon can make the difference.
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(parameter.ndim == 4 and "head" not in name)
    model.network.head.weight.data *= 30
    before = torch.dist(model(y, noise=0.1), clean)
    with torch.device(default_device):
        train([clean], model, noise=0.1, patch=16, steps=50, lr=0.05, device="cpu")
    assert torch.dist(model(y, noise=0.1), clean) < 0.9 * before
