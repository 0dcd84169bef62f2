"""A task that torchpd has never seen trains and reconstructs, from one class and one line."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from pictures import CLEAN, fails, load, quantised, run, save, score

from torchpd.operators import Convolution
from torchpd.training._tasks import TASKS
from torchpd.training._tasks.base import Task


@dataclass(frozen=True)
class Ghost(Task):
    """A reflection adds a displaced copy of the image."""

    name = "ghost"
    options = ("echo",)

    echo: float = 0.1

    def operator(self, size, generator, device):
        kernel = torch.zeros(1, 7, device=device)
        kernel[0, 3], kernel[0, 6] = 1 - self.echo, self.echo
        return Convolution(kernel, "circular")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(TASKS, Ghost.name, Ghost)


def test_a_new_task_trains_and_reconstructs(capsys, monkeypatch):
    monkeypatch.setattr("torchpd.training._restore.classical.TV_ITERATIONS", 10)  # the baseline
    save("a.png", quantised(CLEAN[:20, :20]))
    small = "--data a.png --width 4 --patch 16 --batch-size 1 --iterations 10 --filter-size 3"
    run(capsys, f"train --echo 0.3 --steps 2 {small}")
    stored = torch.load(Path("runs/ghost/checkpoint.pt"))["run"]
    assert (stored["task"], stored["task_settings"]) == ("ghost", {"echo": 0.3})
    assert "--echo 0.3" in fails(capsys, "train --resume --echo 0.2")

    save("y.npy", y := (0.7 * CLEAN + 0.3 * np.roll(CLEAN, 3, 1)).astype("f4"))
    run(capsys, "reconstruct y.npy --checkpoint runs/ghost")
    assert score(load("y-restored.npy")) > score(y) + 6


def test_its_setting_is_refused_with_another_task(capsys):
    assert "--echo is for --task ghost" in fails(capsys, "train --task ct --echo 0.3")
