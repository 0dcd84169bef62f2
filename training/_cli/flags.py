"""From flags to options. A flag may imply a task, conflict with it, or have no effect."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchpd.training._cli.parser import flag, further_settings, task_names
from torchpd.training._io.companions import read_kernel
from torchpd.training._io.folders import Reading
from torchpd.training._io.values import Range
from torchpd.training._messages import say
from torchpd.training._options import RunOptions, task_named
from torchpd.training._tasks import TASKS, Deblur


def possible_tasks(arguments: Namespace, run: RunOptions | None = None) -> tuple[str, ...]:
    """The tasks that take every flag, likeliest first. That of a model's `run` is binding."""
    task = arguments.task
    trained = None if run is None else task_named(run.task).used_for()
    if trained is not None and task not in (None, trained):
        raise ValueError(f"{arguments.checkpoint} was trained for --task {trained}, not {task}")
    tasks = tuple(t for t in task_names(arguments.command) if (task or trained) in (None, t))
    cause = f"--task {task}" if task else f"the checkpoint's task, {trained}"
    for name in dict.fromkeys(name for each in TASKS.values() for name in each.options):
        takers = [each.name for each in TASKS.values() if name in each.options]
        if getattr(arguments, name, None) is None:
            continue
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


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The options of a run that flags set, for `RunOptions.updated`."""
    names = [*(field.name for field in dataclasses.fields(RunOptions)), *further_settings()]
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    for name in given.keys() & {"data", "measured"}:
        given[name] = str(given[name].resolve())
    if "init" in given and Path(given["init"]).exists():
        given["init"] = str(Path(given["init"]).resolve())
    if "kernel" in given:
        given["kernel"] = read_kernel(arguments.kernel, int(arguments.max_pixels))
        if given["kernel"].ndim == 3 and arguments.action != "reconstruct":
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
    if options.data is None and (
        names := [n for n in ("axes", "range", "dataset") if getattr(options, n)]
    ):
        raise ValueError(f"{flag(names[0])} is for the files of --data")
    span = None if options.range is None else Range(*options.range)
    return Reading(options.axes, span, options.dataset, int(arguments.max_pixels))


def for_pairs(options: RunOptions, arguments: Namespace) -> RunOptions:
    """A real blur is not circular, so pairs take another default padding."""
    is_unsaid = (
        arguments.padding is None and options.task == Deblur.name and options.padding == "circular"
    )
    return dataclasses.replace(options, padding="reflect") if is_unsaid else options


def say_if_idle(value: object, name: str, reason: str) -> None:
    if value is not None:
        say(f"{flag(name)} has no effect: {reason}")
