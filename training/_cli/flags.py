"""From flags to options. A flag may imply a task, conflict with it, or have no effect."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchpd.training._cli.parser import field_names, flag, further_settings, task_names
from torchpd.training._io.companions import read_kernel
from torchpd.training._io.folders import Reading
from torchpd.training._io.values import Range
from torchpd.training._messages import say
from torchpd.training._options import RunOptions, task_named
from torchpd.training._tasks import TASKS, Deblur

PAIRS_ARE_MEASURED = "pairs bring their own measurements"


def possible_tasks(arguments: Namespace, run: RunOptions | None = None) -> tuple[str, ...]:
    """The tasks that take every flag, likeliest first. That of a model's `run` is binding."""
    task, trained = arguments.task, None if run is None else run.task
    if trained is not None and task_named(trained).only_trains:
        trained = task_named(trained).used_for
    if trained is not None and task not in (None, trained):
        raise ValueError(f"{arguments.checkpoint} was trained for --task {trained}, not {task}")
    tasks = tuple(t for t in task_names(arguments.command) if (task or trained) in (None, t))
    cause = f"--task {task}" if task else f"the checkpoint's task, {trained}"
    for name in given_flags(arguments, (name for each in TASKS.values() for name in each.options)):
        takers = [each.name for each in TASKS.values() if name in each.options]
        if not set(tasks) & set(takers):
            raise ValueError(
                f"{flag(name)} is for --task {' or '.join(takers)}, and does not go with {cause}"
            )
        cause = cause if task or trained else flag(name)
        tasks = tuple(t for t in tasks if t in takers)
    return tasks


def simulated_task(arguments: Namespace, run: RunOptions | None = None) -> str:
    tasks = possible_tasks(arguments, run)
    if len(tasks) > 1 and arguments.keep is not None:
        raise ValueError(f"--keep needs --task {' or --task '.join(tasks)}")
    return tasks[0]


def given_flags(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those of the flags `names` that the command has, and that were given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The options of a run that flags set, for `RunOptions.updated`."""
    trains, names = arguments.command == "train", [*field_names(RunOptions), *further_settings()]
    # In the other commands, these two flags are for the model's call and not for its training.
    given = given_flags(arguments, (n for n in names if trains or n not in ("noise", "iterations")))
    for name in given.keys() & {"data", "measured"}:
        given[name] = str(given[name].resolve())
    if "init" in given and Path(given["init"]).exists():
        given["init"] = str(Path(given["init"]).resolve())
    if "kernel" in given:
        given["kernel"] = read_kernel(arguments.kernel, arguments.max_pixels)
        if given["kernel"].ndim == 3 and arguments.command != "reconstruct":
            raise ValueError(f"the kernel in {arguments.kernel} has 3 axes, and models take images")
    if "noise" in given:
        if len(given["noise"]) > 2:
            raise ValueError("--noise takes one level, or the two ends of a range")
        given["noise"] = min(given["noise"]), max(given["noise"])
    if "range" in given:
        given["range"] = tuple(given["range"])
        if given["range"][0] >= given["range"][1]:
            raise ValueError("--range takes the value of black, then the higher one of white")
    return given


def reading(options: RunOptions, arguments: Namespace) -> Reading:
    for name in ("axes", "range", "dataset"):
        if options.data is None and getattr(options, name):
            raise ValueError(f"{flag(name)} is for the files of --data")
    span = None if options.range is None else Range(*options.range)
    return Reading(options.axes, span, options.dataset, arguments.max_pixels)


def for_pairs(options: RunOptions, arguments: Namespace) -> RunOptions:
    """A real blur is not circular, so pairs take another default padding."""
    is_circular = options.task == Deblur.name and options.padding == "circular"
    is_unsaid = is_circular and arguments.padding is None
    return options.updated({"padding": "reflect"}) if is_unsaid else options


def say_if_idle(arguments: Namespace, names: Iterable[str], reason: str) -> None:
    for name in given_flags(arguments, names):
        say(f"{flag(name)} has no effect: {reason}")
