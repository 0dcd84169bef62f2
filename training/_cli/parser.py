"""The flags of the `torchpd` command."""

import dataclasses
import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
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

AddFlag = Callable[..., object]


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
            raise ArgumentTypeError(
                f"needs {'an integer' if kind is int else 'a number'} {span}, got {text}"
            )
        return value

    return parse


def _or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: text if text == "auto" else parse(text)


COUNT, NATURAL, AMOUNT = _number(int, 1), _number(int, 0), _number(float, 0)
ANY_NUMBER, LENGTH = _number(float, -math.inf), _number(float, 1e-9)
SWITCH: dict[str, Any] = {"action": "store_true", "default": None}  # None means not given


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def task_names(command: str) -> list[str]:
    return [name for name, task in TASKS.items() if command == "train" or not task.only_trains]


def option_names() -> set[str]:
    """The options that have a flag written out below, and that a message may name."""
    fields = (*dataclasses.fields(RunOptions), *dataclasses.fields(FileOptions))
    return {field.name for field in fields} | {"device", "out", "overwrite", "resume"}


def further_settings() -> dict[str, Any]:
    """The tasks' settings that have no flag written out below, with their defaults."""
    fields = (field for task in TASKS.values() for field in dataclasses.fields(task))
    return {field.name: field.default for field in fields if field.name not in option_names()}


def parser() -> ArgumentParser:
    main = _Parser(prog="torchpd", description="Train and use learned TV reconstructions.")
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)
    for name, action, summary, add_flags in (
        (
            "train",
            "train",
            "train a model; write a checkpoint, metrics and a picture",
            _train_flags,
        ),
        ("eval", "evaluate", "print PSNR and SSIM beside classical TV", _eval_flags),
        (
            "reconstruct",
            "reconstruct",
            "restore images, stacks, scans or folders",
            _reconstruct_flags,
        ),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        add_flags(command.add_argument)
        command.add_argument("--device", default="auto", help="auto, cpu, cuda, ...")
        _file_flags(command.add_argument_group("files").add_argument)
        _task_flags(command.add_argument_group("forward model").add_argument, name)
    return main


def _file_flags(add: AddFlag) -> None:
    legend = ", ".join(f"{letter} {meaning}" for letter, meaning in MEANINGS.items())
    add("--axes", type=str.upper, help=f"a letter for each axis, as ZYX: {legend} (the file's)")
    add("--range", type=ANY_NUMBER, nargs=2, metavar=("BLACK", "WHITE"), help="(from the values)")
    add("--dataset", metavar="NAME", help="which array of an HDF5, .npz, .mat or TIFF file")
    add(
        "--max-pixels",
        type=_number(float, 1),
        default=PIXEL_LIMIT,
        help=f"in all the planes of a file or series ({PIXEL_LIMIT:,})",
    )


def _task_flags(add: AddFlag, command: str) -> None:
    simulates = command != "reconstruct"
    tasks = task_names(command)
    add("--task", choices=tasks, help="(that of the checkpoint, flags or file; else denoise)")
    add("--kernel", type=Path, help="deblur: FILE or FILE:NAME, scaled to sum 1 (a Gaussian)")
    borders = RunOptions.padding if simulates else "a crop of a larger scene"
    add("--padding", choices=PADDINGS, help=f"deblur: at the borders ({borders})")
    add("--factor", type=COUNT, help=f"superres: the magnification ({RunOptions.factor})")
    for name, default in further_settings().items():
        add(flag(name), type=type(default), help=f"({default})")
    if simulates:
        add(
            "--keep",
            type=_number(float, 0.01, 1),
            help=f"inpaint, mri: the part measured ({RunOptions.keep})",
        )
        add("--angles", type=COUNT, help=f"ct: the number of views ({RunOptions.angles})")
        return
    add("--mask", type=Path, help="inpaint, mri: nonzero where measured (where the data are)")
    add("--coils", type=Path, help="mri: a file of sensitivities, or auto to estimate them")
    add("--size", type=COUNT, help="ct: the side of the image (from the detector)")
    add(
        "--arc",
        type=_number(float, -720, 720),
        help="ct: the degrees that the views span (180; 360 for a fan or a cone)",
    )
    add(
        "--centre",
        type=_or_auto(ANY_NUMBER),
        help="ct: the detector under the rotation axis, or auto (the middle; auto for a scan)",
    )
    add("--air", type=AMOUNT, help="ct: what air reads in raw counts; 0 for line integrals (found)")
    add("--source-distance", type=LENGTH, help="ct: from the axis, for a fan or a cone (parallel)")
    add("--detector-distance", type=AMOUNT, help="ct: from the axis, for a fan or a cone")
    add("--spacing", type=LENGTH, help="ct: a detector's width in mm (distances are in detectors)")
    add("--centre-row", type=ANY_NUMBER, help="ct: a cone's row level with the source (the middle)")
    add("--clockwise", **SWITCH, help="ct: the source goes round the image that way")


def _data_flags(add: AddFlag, default: str) -> None:
    add("--data", type=Path, help=f"a folder or file of clean images, or of pairs ({default})")
    add("--measured", type=Path, help="a folder of the same images as they were measured")


def _train_flags(add: AddFlag) -> None:
    _data_flags(add, "the built-in photographs")
    add("--init", metavar="MODEL", help="fine-tune a shipped model, a checkpoint or a run's folder")
    add("--out", type=Path, help="the run's folder (runs/TASK)")
    add("--resume", action="store_true", help="go on with the run in --out; more --steps extend it")
    add("--overwrite", action="store_true", help="replace the run in --out")
    add("--noise", type=AMOUNT, nargs="+", help="in 255ths: a level or a range (by task)")
    add("--holdout", type=NATURAL, help="how many of the last images to keep for scoring (up to 4)")
    add("--iterations", type=COUNT, help="unrolled iterations (by task)")
    add(
        "--filter-size",
        type=int,
        choices=(0, 3, 5, 7),
        help="of a learned bank; 0 for TV (by task)",
    )
    add("--stages", type=COUNT, help="predict the regulariser this many times (8 for camera, any)")
    add("--primal-dual", **SWITCH, help="train a LearnedPrimalDual, by default of 10 stages")
    add("--views", type=_number(int, 1, 8), help="with stages: orientations to average (1)")
    add("--built-in", **SWITCH, help="with stages: add the built-in photographs to --data")
    add("--bfloat16", **SWITCH, help="with stages: train the network in it, where that is fast")
    add("--smoothing", type=AMOUNT, help="of the first estimate (by task)")
    add("--channels", type=int, choices=(1, 3), help="1 for grey, 3 for colour (1)")
    add("--width", type=COUNT, help=f"the network's channels ({RunOptions.width})")
    add("--steps", type=COUNT, help=f"training steps ({RunOptions.steps}; 4000 to denoise)")
    add("--batch-size", type=COUNT, help=f"over all ranks ({RunOptions.batch_size})")
    add(
        "--patch",
        type=_number(int, 8),
        help=f"the side of a patch, or of a CT image ({RunOptions.patch})",
    )
    add(
        "--lr",
        type=AMOUNT,
        help=f"the peak learning rate ({RunOptions.lr}; {FINE_TUNING_LR} with --init)",
    )
    add("--seed", type=_number(int, 0, 2**32), help="(0)")
    add("--checkpoint-every", type=COUNT, default=100, help="in steps (100)")
    add("--backend", choices=("auto", "eager", "compile"), default="auto")


def _model_flags(add: AddFlag, noise: str) -> None:
    add("--checkpoint", type=Path, help="a checkpoint, a run's folder or a shipped model's name")
    add(
        "--noise",
        dest="level",
        metavar="NOISE",
        type=AMOUNT,
        help=f"in 255ths of the range ({noise})",
    )
    add("--iterations", dest="depth", metavar="ITERATIONS", type=COUNT, help="(as trained)")


def _eval_flags(add: AddFlag) -> None:
    _data_flags(add, "three built-in photographs")
    _model_flags(add, "as trained")
    add("--crop", type=COUNT, default=512, help="score the centre of larger images (512)")
    add("--json", action="store_true", help="print JSON")


def _reconstruct_flags(add: AddFlag) -> None:
    add("input", type=Path, nargs="+", help="files, folders or globs")
    # As text, since a Path drops the slash that marks a folder.
    add("--out", help="a file, or a folder/ (beside the input, named ...-restored)")
    formats = [suffix[1:] for suffix in WRITERS]
    add("--format", choices=formats, metavar="SUFFIX", help=f"{', '.join(formats)} (by the input)")
    add("--overwrite", action="store_true", help="replace results that exist")
    add("--volume", action="store_true", help="restore a stack as a volume, not plane by plane")
    _model_flags(add, "estimated")
    add("--strength", type=AMOUNT, help="a factor on the noise to take away; 0.5 keeps grain (1)")
    add(
        "--no-consistency",
        action="store_true",
        help="keep the model's result even where it disagrees with the measurements",
    )
    add(
        "--weight",
        type=_or_auto(AMOUNT),
        help="use classical TV for a task's operator, with this weight; auto chooses one",
    )
