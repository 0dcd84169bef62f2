"""The `torchpd` command, as a user runs it."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image
from support import close

from torchpd.layers import LearnedTV
from torchpd.operators import FFT, Radon
from torchpd.training import psnr, read_image, write_image
from torchpd.training._cli.main import main
from torchpd.training._fit import trainer as _trainer
from torchpd.training._restore import tiles

SMALL = [
    "--data",
    "photos",
    "--width",
    "4",
    "--patch",
    "16",
    "--batch-size",
    "2",
    "--iterations",
    "3",
]
CLEAN = torch.tensor(skimage.data.camera()[100:148, 200:248] / 255).float()[None]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    Image.fromarray(skimage.data.astronaut()[50:90, 200:250]).save("photos/a.JPG")
    Image.fromarray(skimage.data.camera()[100:121, 200:223]).save("photos/b.png")


def fails(capsys, *arguments):
    """The one line that a failing command prints."""
    capsys.readouterr()
    try:
        code = main(arguments)
    except SystemExit as stop:
        code = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert code != 0
    return line


def parameters(run):
    return torch.cat([p.flatten() for p in LearnedTV.load(Path(run, "checkpoint.pt")).parameters()])


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint", "superres", "mri", "ct"])
def test_train_eval_and_reconstruct(task, capsys):
    assert main(["train", "--task", task, "--steps", "3", *SMALL]) == 0
    run = Path("runs", task)
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["held_out"] and metrics["model"]["psnr"] > 15
    assert read_image(run / "result.png").std() > 0.1

    y = {"mri": FFT(), "ct": Radon(48, 30), "superres": torch.nn.AvgPool2d(2)}.get(
        task, lambda x: x
    )(CLEAN[None])
    np.save("y.npy", y[0, 0].numpy())
    for model in (["--checkpoint", str(run)], ["--task", task]):
        assert main(["reconstruct", "y.npy", "--overwrite", *model]) == 0
        assert psnr(torch.tensor(np.load("y-restored.npy")).abs()[None, None], CLEAN[None]) > (
            5 if task == "deblur" else 20
        )
    if task == "denoise":
        assert main(["eval", "--checkpoint", str(run), "--data", "photos"]) == 0
        table = capsys.readouterr().out.split("2 images")[1]
        assert "SSIM" in table and "classical TV" in table


def test_training_beats_classical_tv_on_held_out_photographs():
    assert main(["train", "--steps", "200", "--patch", "32", "--lr", "0.01"]) == 0
    metrics = json.loads(Path("runs/denoise/metrics.json").read_text())
    assert metrics["held_out"] and metrics["model"]["psnr"] > metrics["classical_tv"]["psnr"]


def test_a_mixed_folder_says_what_it_skips(capsys):
    Path("photos/notes.txt").write_text("no image")
    Path("photos/cut.png").write_bytes(Path("photos/b.png").read_bytes()[:90])
    Image.new("L", (4, 4)).save("photos/tiny.png")
    assert main(["train", "--steps", "1", *SMALL]) == 0
    said = capsys.readouterr().err
    assert all(name in said for name in ("notes.txt", "cut.png", "tiny.png"))
    shutil.copy("photos/b.png", "photos/a.png")
    assert main(["reconstruct", "photos"]) == 1
    assert "cut.png is truncated" in capsys.readouterr().err
    assert sorted(p.name for p in Path("photos-restored").iterdir()) == [
        "a.JPG.png",
        "a.png.png",
        "b.png",
        "tiny.png",
    ]


def test_results_keep_depth_and_alpha_and_are_not_overwritten(capsys):
    noisy = CLEAN + 0.1 * torch.randn_like(CLEAN)
    write_image("deep.png", noisy, 16)
    write_image("float.tif", noisy, 32)
    Image.new("RGBA", (9, 7), (9, 99, 199, 77)).save("alpha.png")
    for name in ("deep.png", "float.tif", "alpha.png"):
        assert main(["reconstruct", name]) == 0
    assert np.asarray(Image.open("deep-restored.png")).dtype == np.uint16
    assert tifffile.imread("float-restored.tif").dtype == np.float32
    assert Image.open("alpha-restored.png").getpixel((3, 3)) == (9, 99, 199, 77)
    assert psnr(read_image("deep-restored.png")[None], CLEAN[None]) > 26
    assert "--overwrite" in fails(capsys, "reconstruct", "deep.png")
    assert "cannot hold uint16" in fails(capsys, "reconstruct", "deep.png", "--out", "x.jpg")


def test_tiles_leave_no_seams(monkeypatch):
    np.save("y.npy", (CLEAN.repeat(1, 3, 3) + 0.1 * torch.randn(1, 144, 144)).numpy())
    main(["reconstruct", "y.npy", "--noise", "25", "--out", "whole.npy"])
    monkeypatch.setattr(tiles, "TILE", 64)
    main(["reconstruct", "y.npy", "--noise", "25", "--out", "tiled.npy"])
    close(torch.tensor(np.load("tiled.npy")), np.load("whole.npy"), 1 / 255)


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_resume_gives_the_uninterrupted_result(interruption, capsys):
    flags = ["train", "--steps", "150", "--checkpoint-every", "1", *SMALL]
    assert main([*flags, "--out", "whole"]) == 0
    command = [sys.executable, "-m", "torchpd.training", *flags, "--out", "cut"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as process:
        path = Path("cut/checkpoint.pt")
        while process.poll() is None and not (
            path.exists() and len(torch.load(path)["losses"]) > 5
        ):
            time.sleep(0.02)
        process.send_signal(interruption)
        assert "Traceback" not in process.communicate()[1]
    assert len(torch.load(path)["losses"]) < 150
    assert "--resume" in fails(capsys, *flags, "--out", "cut")
    assert "--steps 150" in fails(capsys, "train", "--resume", "--out", "cut", "--steps", "7")
    assert main(["train", "--resume", "--out", "cut"]) == 0
    assert torch.equal(parameters("cut"), parameters("whole"))


def test_a_format_1_run_resumes():
    stored = torch.load(Path(__file__).parents[2] / "fixtures" / "format1.pt", weights_only=True)
    stored["run"]["steps"] += 2
    Path("old").mkdir()
    torch.save(stored, "old/checkpoint.pt")
    assert main(["train", "--resume", "--out", "old"]) == 0
    assert len(torch.load("old/checkpoint.pt")["losses"]) == stored["run"]["steps"]


def test_a_non_finite_loss_stops_and_keeps_the_last_good_checkpoint(monkeypatch, capsys):
    loss = _trainer.Trainer.loss
    monkeypatch.setattr(_trainer.Trainer, "loss", lambda self, step: loss(self, step) / (step != 3))
    assert main(["train", "--checkpoint-every", "1", *SMALL]) == 1
    assert "not finite at step 3" in capsys.readouterr().err
    assert parameters("runs/denoise").isfinite().all()


def test_torchrun():
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    flags = ["train", "--steps", "2", "--device", "cpu", *SMALL]
    done = subprocess.run(
        [*launcher, "-m", "torchpd.training", *flags], capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0 and "2 ranks" in done.stderr
    assert Path("runs/denoise/result.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --data empty", "the folder is empty"),
        ("train --data absent", "no folder at"),
        ("train --data photos --patch 99", "smaller than a patch"),
        ("train --steps 0", "--steps"),
        ("train --step 5", "unrecognized"),
        ("train --device abacus", "--device"),
        ("reconstruct bad.png", "bad.png is not a readable image"),
        ("reconstruct pickled.npy", "pickled"),
        ("reconstruct photos/b.png --task mri", "complex"),
        ("reconstruct empty", "the folder is empty"),
        ("eval --checkpoint bad.png", "damaged"),
        ("eval --checkpoint absent", "no checkpoint"),
    ],
)
def test_bad_input_is_one_line(arguments, message, capsys):
    Path("empty").mkdir()
    Path("bad.png").write_text("no image")
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    assert message in fails(capsys, *arguments.split())
