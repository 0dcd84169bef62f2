"""Several inputs at once: where results go, and what a second run does."""

from pathlib import Path

import pytest
from pictures import fails, noisy, quantised, run, save


def add(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        save(name, quantised(noisy()[:12, :16]))


def files(folder="."):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def test_a_second_run_of_a_folder_does_only_the_new_files(capsys):
    add("in/a.png", "in/day/b.tif")
    Path("in/notes.txt").write_text("no image")
    Path("in/._a.png").write_text("what macOS leaves on a memory stick")
    assert "notes.txt" in run(capsys, "reconstruct in")
    Path("in-restored/a.png").write_text("retouched")
    add("in/c.npy")
    assert "1 written, 2 skipped" in run(capsys, "reconstruct in")
    assert "0 written, 3 skipped" in run(capsys, "reconstruct in")
    assert files("in-restored") == ["a.png", "c.npy", "day/b.tif"]
    assert Path("in-restored/a.png").read_text() == "retouched"
    assert run(capsys, "reconstruct in --overwrite").count("wrote") == 3


@pytest.mark.parametrize("again", ["*.png", "a.png a-restored.png b.png b-restored.png"])
def test_a_glob_does_not_restore_earlier_results(again, capsys):
    add("a.png", "b.png")
    run(capsys, "reconstruct *.png")
    assert "0 written, 2 skipped" in run(capsys, f"reconstruct {again}")
    assert files() == ["a-restored.png", "a.png", "b-restored.png", "b.png"]


def test_inputs_of_one_name_get_results_of_their_own(capsys):
    add("x/a.png", "y/a.png", "y/a.jpg")
    run(capsys, "reconstruct **/a.* --out loose --format tif")
    assert files("loose") == ["x/a.tif", "y/a.jpg.tif", "y/a.png.tif"]
    run(capsys, "reconstruct x y --out both")
    assert files("both") == ["x/a.png", "y/a.jpg.png", "y/a.png.png"]


def test_folders_of_one_name_get_results_of_their_own(capsys):
    add("x/raw/a.png", "y/raw/a.png")
    run(capsys, "reconstruct x/raw y/raw --out both")
    assert files("both") == ["x/raw/a.png", "y/raw/a.png"]


def test_results_inside_the_folder_are_no_inputs(capsys):
    add("in/a.png")
    for _ in range(2):
        run(capsys, "reconstruct in --out in/done")
    assert files("in") == ["a.png", "done/a.png"]


def test_a_file_is_no_folder_for_results(capsys):
    add("a.png")
    Path("notes").write_text("kept")
    assert "is no folder" in fails(capsys, "reconstruct a.png --out notes --overwrite")
    assert Path("notes").read_text() == "kept"


def test_a_name_with_brackets_is_no_glob(capsys):
    add("a[1].png", "a1.png")
    run(capsys, "reconstruct a[1].png")
    assert files() == ["a1.png", "a[1]-restored.png", "a[1].png"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("*.jpg", "no file or folder at *.jpg"),
        ("in/a.png absent.png", "absent.png"),
        ("in/a.png in/b.png --out c.png", "name a folder"),
        ("in --out in --overwrite", "must not be the input folder"),
    ],
)
def test_a_mistake_writes_nothing(line, message, capsys):
    add("in/a.png", "in/b.png")
    assert message in fails(capsys, "reconstruct", line)
    assert files() == ["in/a.png", "in/b.png"]
