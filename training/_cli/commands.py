"""What `torchpd eval` and `torchpd reconstruct` do."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchpd.layers import LearnedPrimalDual
from torchpd.layers.learned._base import Model
from torchpd.training._cli import flags
from torchpd.training._cli.destinations import Reconstruction
from torchpd.training._cli.parser import field_names
from torchpd.training._data import built_in
from torchpd.training._data.pairs import pairs_in
from torchpd.training._fit import runs
from torchpd.training._fit.devices import pick_device
from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import centre_crop, with_channels
from torchpd.training._io.raster import Raster
from torchpd.training._io.values import Range
from torchpd.training._messages import say
from torchpd.training._options import RunOptions, default_options
from torchpd.training._restore import scoring
from torchpd.training._restore.denoising import Denoiser
from torchpd.training._restore.inversion import Inverter
from torchpd.training._restore.restorer import Restorer, restoring_model
from torchpd.training._tasks import MRI, TASKS, Denoise
from torchpd.training._tasks.base import FileOptions
from torchpd.training._tasks.own import OwnOperator

# The options that describe a run's training files, and so do not carry over to other files.
OF_THE_DATA = ("data", "measured", "axes", "range", "dataset")


def evaluate(arguments: Namespace) -> None:
    device, (model, trained) = pick_device(arguments.device), _model(arguments)
    task = flags.simulated_task(arguments, trained)
    options = _amended(trained, task, flags.given_options(arguments))
    model = model or restoring_model(is_colour=False)
    trained = runs.options_of(model)
    has_seen_all = trained is None or (
        (trained.data is None or trained.built_in)
        and trained.holdout not in (None, *range(3, len(built_in.BUILT_IN)))
    )
    options, reading = options.for_model(model), flags.reading(options, arguments)
    if (pairs := pairs_in(options, reading)) is not None:
        flags.say_if_idle(arguments, ["noise", "keep"], flags.PAIRS_ARE_MEASURED)
        options = flags.for_pairs(options, arguments)
        cases, noise = scoring.measured(options.forward_model(), pairs, arguments.crop, device)
    else:
        found = built_in.clean_images(options.data, reading)
        images = {
            name: with_channels(centre_crop(x, arguments.crop), model.channels).clone()
            for name, x in found
        }
        if options.data is None:
            images = dict(list(images.items())[-built_in.BUILT_IN_HELD_OUT :])
            if has_seen_all:
                say("the model has trained on these photographs; pass --data for a fair score")
        noise = options.typical_noise if arguments.noise is None else arguments.noise
        cases = scoring.simulate(options.forward_model(), images, noise, device)
    metrics = scoring.evaluate(model.to(device), cases, noise, arguments.iterations)
    table = scoring.table(metrics, type(model).__name__)
    print(json.dumps(metrics, indent=2) if arguments.json else table)


def reconstruct(arguments: Namespace) -> None:
    device, (model, trained) = pick_device(arguments.device), _model(arguments)
    tasks, given = flags.possible_tasks(arguments, trained), flags.given_options(arguments)

    def restorer_for(raster: Raster) -> Restorer:
        task = _task_of(raster, tasks)
        is_denoising = TASKS[task].is_denoising
        has_weight = arguments.weight is not None
        is_classical = model is None and not is_denoising and bool(has_weight or arguments.volume)
        if has_weight and not is_classical:
            raise Refusal(
                "--weight is for classical TV: a task other than denoise, with no checkpoint; "
                "--strength is for models"
            )
        options = _amended(trained, task, given)
        # Training wraps its patches by default, which says nothing of a photograph.
        is_crop = arguments.padding is None and options.padding == "circular"
        return (Denoiser if is_denoising else Inverter)(
            options.forward_model(),
            options.typical_noise,
            model,
            device,
            arguments.iterations,
            is_crop=is_crop,
            is_classical=is_classical,
            is_told=arguments.noise is not None,
            strength=strength,
            is_consistent=not arguments.no_consistency,
        )

    strength = 1.0 if arguments.strength is None else arguments.strength
    has_operator = not TASKS[tasks[0]].is_denoising
    if arguments.weight is not None:
        flags.say_if_idle(arguments, ["noise"], "--weight sets the strength")
    elif model is not None and not model._kind.is_general and has_operator:
        reason = "this model was trained to work without a level"
        flags.say_if_idle(arguments, ["noise", "strength"], reason)
    elif arguments.volume and has_operator and model is None:
        say("the shipped models take planes, so a volume gets classical TV")
    stated = flags.given_flags(arguments, field_names(FileOptions))
    stated["range"] = arguments.range and Range(*arguments.range)
    suffix = arguments.format and f".{arguments.format}"
    out = None if arguments.out is None else Path(arguments.out)
    is_folder = out is not None and os.path.basename(arguments.out) in ("", ".")
    how = out, suffix, bool(arguments.overwrite), is_folder
    Reconstruction(restorer_for, FileOptions(**stated), *how).run(arguments.input)


def _model(arguments: Namespace) -> tuple[Model | None, RunOptions | None]:
    """The checkpoint's model and the options of its training, so far as there are any."""
    model = None if arguments.checkpoint is None else runs.load(arguments.checkpoint)
    if isinstance(model, LearnedPrimalDual):
        model.consistent = False  # the command projects every model's result itself
    trained = runs.options_of(model)
    if trained is not None and trained.task == OwnOperator.name:
        if arguments.task is None:
            raise ValueError(
                f"{arguments.checkpoint} was trained in Python on an operator that it does not "
                "store; name the forward model with --task and its flags"
            )
        patch = trained.patch or RunOptions.patch  # none if it took whole images
        return model, trained.updated({"task": arguments.task, "patch": patch})
    return model, trained


def _amended(trained: RunOptions | None, task: str, given: dict[str, Any]) -> RunOptions:
    options = trained if trained is not None and trained.task == task else default_options(task)
    return options.updated(dict.fromkeys(OF_THE_DATA) | given)


def _task_of(raster: Raster, tasks: tuple[str, ...]) -> str:
    """The first of `tasks`, unless the file shows that it is for another."""
    if raster.scan is not None:
        if raster.scan.task not in tasks:
            raise Refusal(
                f"{raster.path} holds measurements for --task {raster.scan.task}, not {tasks[0]}"
            )
        return raster.scan.task
    if raster.dtype.kind != "c" or len(tasks) == 1:
        return tasks[0]
    if Denoise.name in tasks:
        raise Refusal(
            f"{raster.path} is complex; pass --task mri for k-space, or --task denoise for an image"
        )
    return MRI.name
