"""The `torchpd` command: its flags, and errors as one line."""

import math
import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchpd import __version__
from torchpd.operators._convolution import PADDINGS
from torchpd.training import _commands
from torchpd.training._options import DEFAULTS, RunOptions


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        getattr(_commands, arguments.action)(arguments)
    except (ValueError, OSError, MemoryError) as error:
        return _fail(str(error) or "out of memory")
    except KeyboardInterrupt:
        hint = "; --resume goes on from the last checkpoint" * (arguments.action == "train")
        print(f"\ntorchpd: interrupted{hint}", file=sys.stderr)
        return 130
    return 0


def _fail(message: str) -> int:
    print("torchpd: error:", *message.split("\n"), file=sys.stderr)
    return 1


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least <= value <= most and math.isfinite(value)):
            span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
            raise ArgumentTypeError(
                f"needs {'an integer' if kind is int else 'a number'} {span}, got {text}"
            )
        return value

    return parse


COUNT, NATURAL, AMOUNT = _number(int, 1), _number(int, 0), _number(float, 0)


def _parser() -> ArgumentParser:
    parser = _Parser(prog="torchpd", description="Train and use learned TV reconstructions.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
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
            "restore an image, a .npy file or a folder",
            _reconstruct_flags,
        ),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        add_flags(command.add_argument)
        command.add_argument("--device", default="auto", help="auto, cpu, cuda, ...")
        _task_flags(command.add_argument_group("forward model").add_argument, name != "reconstruct")
    return parser


def _task_flags(add: Callable[..., Any], simulates: bool) -> None:
    add("--task", choices=DEFAULTS, help="default: the checkpoint's, or denoise")
    add("--kernel", type=Path, help="deblur: a .npy or image, scaled to sum 1 (a Gaussian)")
    add("--padding", choices=PADDINGS, help=f"deblur: at the borders ({RunOptions.padding})")
    add("--factor", type=COUNT, help=f"superres: the magnification ({RunOptions.factor})")
    if simulates:
        add(
            "--keep",
            type=_number(float, 0.01, 1),
            help=f"inpaint, mri: the part measured ({RunOptions.keep})",
        )
        add("--angles", type=COUNT, help=f"ct: the number of views ({RunOptions.angles})")


def _train_flags(add: Callable[..., Any]) -> None:
    add("--data", type=Path, help="a folder of clean images (the built-in photographs)")
    add("--out", type=Path, help="the run's folder (runs/TASK)")
    add("--resume", action="store_true", help="go on with the run in --out")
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
    add("--smoothing", type=AMOUNT, help="of the first estimate (by task)")
    add("--channels", type=int, choices=(1, 3), help="1 for grey, 3 for colour (1)")
    add("--width", type=COUNT, help=f"the network's channels ({RunOptions.width})")
    add("--steps", type=COUNT, help=f"training steps ({RunOptions.steps})")
    add("--batch-size", type=COUNT, help=f"over all ranks ({RunOptions.batch_size})")
    add(
        "--patch",
        type=_number(int, 8),
        help=f"the side of a patch, or of a CT image ({RunOptions.patch})",
    )
    add("--lr", type=AMOUNT, help=f"the peak learning rate ({RunOptions.lr})")
    add("--seed", type=_number(int, 0, 2**32), help="(0)")
    add("--checkpoint-every", type=COUNT, default=100, help="in steps (100)")
    add("--backend", choices=("auto", "eager", "compile"), default="auto")


def _model_flags(add: Callable[..., Any], noise: str) -> None:
    add("--checkpoint", type=Path, help="a checkpoint or a run's folder (the shipped denoiser)")
    add("--noise", dest="level", metavar="NOISE", type=AMOUNT, help=f"in 255ths ({noise})")
    add("--iterations", dest="depth", metavar="ITERATIONS", type=COUNT, help="(as trained)")


def _eval_flags(add: Callable[..., Any]) -> None:
    add("--data", type=Path, help="a folder of clean images (three built-in photographs)")
    _model_flags(add, "as trained")
    add("--crop", type=COUNT, default=512, help="score the centre of larger images (512)")
    add("--json", action="store_true", help="print JSON")


def _reconstruct_flags(add: Callable[..., Any]) -> None:
    add("input", type=Path, help="an image, a .npy file of measurements, or a folder")
    add("--out", type=Path, help="a file or folder (beside the input, named ...-restored)")
    add("--overwrite", action="store_true", help="replace results that exist")
    _model_flags(add, "estimated")
    add("--mask", type=Path, help="inpaint, mri: nonzero where measured (where the data are)")
    add("--coils", type=Path, help="mri: sensitivities (N, H, W) as .npy")
    add("--weight", type=AMOUNT, help="of classical TV, for tasks with no checkpoint")
