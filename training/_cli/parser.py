"""The flags of the `torchpd` command."""

import dataclasses
import math
from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from torchpd import __version__
from torchpd.operators._convolution import PADDINGS
from torchpd.training._io.axes import MEANINGS
from torchpd.training._io.raster import PIXEL_LIMIT
from torchpd.training._io.writing import WRITERS
from torchpd.training._options import FINE_TUNING_LR, RunOptions
from torchpd.training._tasks import TASKS
from torchpd.training._tasks.base import FileOptions

AddFlag = Callable[..., None]  # `_add`, for one group of flags


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least <= value <= most and math.isfinite(value)):
            span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
            span = span if least > -math.inf else "that is finite"
            noun = "an integer" if kind is int else "a number"
            raise ArgumentTypeError(f"needs {noun} {span}, got {text}")
        return value

    return parse


def _or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: text if text == "auto" else parse(text)


COUNT, NATURAL, AMOUNT = _number(int, 1), _number(int, 0), _number(float, 0)
ANY_NUMBER, LENGTH = _number(float, -math.inf), _number(float, 1e-9)
FRACTION, DEGREES, PIXELS = _number(float, 0.01, 1), _number(float, -720, 720), _number(float, 1)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def task_names(command: str) -> list[str]:
    return [name for name, task in TASKS.items() if command == "train" or not task.only_trains]


def field_names(options: type) -> list[str]:
    return [field.name for field in dataclasses.fields(options)]


def option_names() -> set[str]:
    """The options that have a flag written out below, and that a message may name."""
    others = "device", "out", "overwrite", "resume"
    return {*field_names(RunOptions), *field_names(FileOptions), *others}


def further_settings() -> dict[str, Any]:
    """The tasks' settings that have no flag written out below, with their defaults."""
    fields = (field for task in TASKS.values() for field in dataclasses.fields(task))
    return {field.name: field.default for field in fields if field.name not in option_names()}


def parser() -> ArgumentParser:
    main = _Parser(prog="torchpd", description="Train and use learned TV reconstructions.")
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        ("train", "train a model; write a checkpoint, metrics and a picture", _train_flags),
        ("eval", "print PSNR and SSIM beside classical TV", _eval_flags),
        ("reconstruct", "restore images, stacks, scans or folders", _reconstruct_flags),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        add_flags(partial(_add, command))
        _add(command, "--device", str, "auto, cpu, cuda, ...", default="auto")
        _file_flags(partial(_add, command.add_argument_group("files")))
        _task_flags(partial(_add, command.add_argument_group("forward model")), name)
    return main


def _add(
    group: _ActionsContainer, name: str, parse: Callable[[str], Any], help: str | None, **more: Any
) -> None:
    """A `bool` is a switch. A flag that is not given is None, unless it has a default."""
    if parse is bool:
        group.add_argument(name, action="store_true", default=None, help=help)
    else:
        group.add_argument(name, type=parse, help=help, **more)


def _file_flags(add: AddFlag) -> None:
    legend = ", ".join(f"{letter} {meaning}" for letter, meaning in MEANINGS.items())
    add("--axes", str.upper, f"a letter for each axis, as ZYX: {legend} (the file's)")
    add("--range", ANY_NUMBER, "(from the values)", nargs=2, metavar=("BLACK", "WHITE"))
    add("--dataset", str, "which array of an HDF5, .npz, .mat or TIFF file", metavar="NAME")
    limit = f"in all the planes of a file or series ({PIXEL_LIMIT:,})"
    add("--max-pixels", lambda text: int(PIXELS(text)), limit, default=PIXEL_LIMIT)


def _task_flags(add: AddFlag, command: str) -> None:
    simulates = command != "reconstruct"
    tasks = task_names(command)
    add("--task", str, "(that of the checkpoint, flags or file; else denoise)", choices=tasks)
    add("--kernel", Path, "deblur: FILE or FILE:NAME, scaled to sum 1 (a Gaussian)")
    borders = RunOptions.padding if simulates else "a crop of a larger scene"
    add("--padding", str, f"deblur: at the borders ({borders})", choices=PADDINGS)
    add("--factor", COUNT, f"superres: the magnification ({RunOptions.factor})")
    for name, default in further_settings().items():
        add(flag(name), type(default), f"({default})")
    if simulates:
        add("--keep", FRACTION, f"inpaint, mri: the part measured ({RunOptions.keep})")
        add("--angles", COUNT, f"ct: the number of views ({RunOptions.angles})")
        return
    add("--mask", Path, "inpaint, mri: nonzero where measured (where the data are)")
    add("--coils", Path, "mri: a file of sensitivities, or auto to estimate them")
    add("--size", COUNT, "ct: the side of the image (from the detector)")
    add("--arc", DEGREES, "ct: the degrees that the views span (180; 360 for a fan or a cone)")
    centre = "ct: the detector under the rotation axis, or auto (the middle; auto for a scan)"
    add("--centre", _or_auto(ANY_NUMBER), centre)
    add("--air", AMOUNT, "ct: what air reads in raw counts; 0 for line integrals (found)")
    add("--source-distance", LENGTH, "ct: from the axis, for a fan or a cone (parallel)")
    add("--detector-distance", AMOUNT, "ct: from the axis, for a fan or a cone")
    add("--spacing", LENGTH, "ct: a detector's width in mm (distances are in detectors)")
    add("--centre-row", ANY_NUMBER, "ct: a cone's row level with the source (the middle)")
    add("--clockwise", bool, "ct: the source goes round the image that way")


def _data_flags(add: AddFlag, default: str) -> None:
    add("--data", Path, f"a folder or file of clean images, or of pairs ({default})")
    add("--measured", Path, "a folder of the same images as they were measured")


def _train_flags(add: AddFlag) -> None:
    _data_flags(add, "the built-in photographs")
    add("--init", str, "fine-tune a shipped model, a checkpoint or a run's folder", metavar="MODEL")
    add("--out", Path, "the run's folder (runs/TASK)")
    add("--resume", bool, "go on with the run in --out; more --steps extend it")
    add("--overwrite", bool, "replace the run in --out")
    add("--noise", AMOUNT, "in 255ths: a level or a range (by task)", nargs="+")
    add("--holdout", NATURAL, "how many of the last images to keep for scoring (up to 4)")
    add("--iterations", COUNT, "unrolled iterations (by task)")
    add("--filter-size", int, "of a learned bank; 0 for TV (by task)", choices=(0, 3, 5, 7))
    add("--stages", COUNT, "predict the regulariser this many times (8 for camera, any)")
    add("--primal-dual", bool, "train a LearnedPrimalDual, by default of 10 stages")
    add("--views", _number(int, 1, 8), "with stages: orientations to average (1)")
    add("--built-in", bool, "with stages: add the built-in photographs to --data")
    add("--bfloat16", bool, "with stages: train the network in it, where that is fast")
    add("--smoothing", AMOUNT, "of the first estimate (by task)")
    add("--channels", int, "1 for grey, 3 for colour (1)", choices=(1, 3))
    add("--width", COUNT, f"the network's channels ({RunOptions.width})")
    add("--steps", COUNT, f"training steps ({RunOptions.steps}; 4000 to denoise)")
    add("--batch-size", COUNT, f"over all ranks ({RunOptions.batch_size})")
    add("--patch", _number(int, 8), f"the side of a patch, or of a CT image ({RunOptions.patch})")
    add("--lr", AMOUNT, f"the peak learning rate ({RunOptions.lr}; {FINE_TUNING_LR} with --init)")
    add("--seed", _number(int, 0, 2**32), "(0)")
    add("--checkpoint-every", COUNT, "in steps (100)", default=100)
    add("--backend", str, None, choices=("auto", "eager", "compile"), default="auto")


def _model_flags(add: AddFlag, noise: str) -> None:
    add("--checkpoint", Path, "a checkpoint, a run's folder or a shipped model's name")
    add("--noise", AMOUNT, f"in 255ths of the range ({noise})")
    add("--iterations", COUNT, "(as trained)")


def _eval_flags(add: AddFlag) -> None:
    _data_flags(add, "three built-in photographs")
    _model_flags(add, "as trained")
    add("--crop", COUNT, "score the centre of larger images (512)", default=512)
    add("--json", bool, "print JSON")


def _reconstruct_flags(add: AddFlag) -> None:
    add("input", Path, "files, folders or globs", nargs="+")
    # As text, since a Path drops the slash that marks a folder.
    add("--out", str, "a file, or a folder/ (beside the input, named ...-restored)")
    formats = [suffix[1:] for suffix in WRITERS]
    add("--format", str, f"{', '.join(formats)} (by the input)", choices=formats, metavar="SUFFIX")
    add("--overwrite", bool, "replace results that exist")
    add("--volume", bool, "restore a stack as a volume, not plane by plane")
    _model_flags(add, "estimated")
    add("--strength", AMOUNT, "a factor on the noise to take away; 0.5 keeps grain (1)")
    kept = "keep the model's result even where it disagrees with the measurements"
    add("--no-consistency", bool, kept)
    weight = "use classical TV for a task's operator, with this weight; auto chooses one"
    add("--weight", _or_auto(AMOUNT), weight)
