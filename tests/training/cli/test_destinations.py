"""A result gets the name that was asked for, and takes no other's. A failure has its true cause."""

import errno
import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
from pictures import fails, load, noisy, quantised, run, save

from torchpd._core.files import atomically
from torchpd.training._cli import destinations as _reconstruct
from torchpd.training._cli.main import main
from torchpd.training._fit import runs as _runs
from torchpd.training._restore import restorer as _restore

TRAIN = "train --data a.png --steps 1 --patch 8 --batch-size 1 --iterations 1 --width 4 --out run"


@pytest.fixture(autouse=True)
def calls(in_a_new_folder, monkeypatch):
    """Of a restorer that changes nothing."""
    save("a.png", quantised(noisy()))
    monkeypatch.setattr(
        _restore.Restorer, "__call__", lambda _, given: made.append(given) or given.y
    )
    return (made := [])


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_runs_with_one_out_the_later_is_refused(has_links, monkeypatch, capsys):
    def meanwhile(_, given):
        Path("b.png").write_text("the other run's")
        return given.y

    def no_link(*_):
        raise PermissionError(errno.EPERM, "no links on this file system")

    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    monkeypatch.setattr(_restore.Restorer, "__call__", meanwhile)
    assert "meanwhile" in fails(capsys, "reconstruct a.png --noise 5 --out b.png")
    assert Path("b.png").read_text() == "the other run's"
    run(capsys, "reconstruct a.png --noise 5 --out c.png")
    assert sorted(os.listdir()) == ["a.png", "b.png", "c.png"] and load("c.png").shape == (40, 48)


def test_of_two_trainings_in_one_folder_the_later_is_refused(capsys):
    with _runs.claimed(Path("run"), must_be_new=True):
        assert "another run is training" in fails(capsys, TRAIN)
        Path("run/checkpoint.pt").touch()
    with pytest.raises(FileExistsError, match="already holds"), _runs.claimed(Path("run"), True):
        pass


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (TRAIN, "run/checkpoint.pt"),
        ("reconstruct big.npy --noise 5 --out b.tif", "b.tif"),
        ("reconstruct stack.npy --noise 5 --out b.nii", "b.nii"),
    ],
)
@pytest.mark.filterwarnings("ignore:torchpd cannot keep its kernels")  # their disk is full too
def test_a_full_disk_is_one_line_that_names_the_file(line, name, capsys):
    save("big.npy", np.tile(noisy(), (4, 4)))
    save("stack.npy", np.tile(noisy(), (5, 1, 1)))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        code = main(line.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    last = capsys.readouterr().err.splitlines()[-1]
    assert code == 1 and name in last and ("too large" in last or "No space" in last)
    assert not Path(name).exists() and not list(Path().rglob("*.partial"))


def test_another_error_is_not_blamed_on_the_disk():
    with pytest.raises(KeyError), atomically(Path("b")):
        raise KeyError


@pytest.mark.parametrize("stem", ["b" * 251, "🔬" * 62])
def test_the_longest_name_is_written(stem, capsys):
    run(capsys, f"reconstruct a.png --noise 5 --out {stem}.png")
    assert sorted(os.listdir()) == ["a.png", f"{stem}.png"]


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        (f"new/{'b' * 252}.png", "256 bytes"),
        ("a.png/b.png", "is no folder"),
        ("b.xyz", "in / for a folder"),
    ],
    ids=["long", "in a file", "no format"],
)
def test_an_impossible_name_is_refused_before_the_work(out, cause, calls, capsys):
    assert cause in fails(capsys, f"reconstruct a.png --noise 5 --out {out}")
    assert not calls and os.listdir() == ["a.png"]


@pytest.mark.parametrize("folder", ["out.d", "out.tif"])
def test_a_slash_names_a_folder(folder, capsys):
    run(capsys, f"reconstruct a.png --noise 5 --out {folder}/")
    assert os.listdir(folder) == ["a.png"]


def test_links_that_are_not_followed_are_said(capsys):
    Path("in").mkdir()
    for name, target in {"a.png": "../a.png", "up": "..", "b.png": "gone.png"}.items():
        Path("in", name).symlink_to(target)
    said = run(capsys, "reconstruct in --noise 5")
    assert "in/up is a link to a folder" in said and "in/b.png is a link to gone.png" in said
    assert os.listdir("in-restored") == ["a.png"]


def test_a_file_costs_the_same_among_many(monkeypatch, capsys):
    """Neither the names that are taken nor the results' folder is gone through for each file."""
    Path("in").mkdir()
    for n in range(5):
        Path(f"in/{n}.png").symlink_to("../a.png")
    sets, listed, own = [], [], _reconstruct.Reconstruction._restore

    def restore(self, job, taken):
        sets.append(taken)
        return own(self, job, taken)

    monkeypatch.setattr(_reconstruct.Reconstruction, "_restore", restore)
    monkeypatch.setattr(_reconstruct, "partials_in", lambda folder: listed.append(folder) or [])
    run(capsys, "reconstruct in --noise 5")
    assert len(sets) == 5 and all(taken is sets[0] for taken in sets) and len(listed) == 1
