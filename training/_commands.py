"""What `torchpd train`, `eval` and `reconstruct` do."""

import dataclasses
import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch.distributed as dist

from torchpd._core.files import atomically
from torchpd.layers import LearnedTV
from torchpd.training import _data, _evaluate, _flags, _pairs, _picture, _runs
from torchpd.training._devices import pick_device, process_group
from torchpd.training._files.errors import Refusal
from torchpd.training._files.raster import Raster
from torchpd.training._files.values import Range
from torchpd.training._folders import Reading, say
from torchpd.training._geometry import Geometry
from torchpd.training._images import with_channels
from torchpd.training._options import CAMERA, OWN_OPERATOR, RunOptions, default_options
from torchpd.training._photos import Photos
from torchpd.training._reconstruct import Reconstruction
from torchpd.training._restore import Restorer, restoring_model
from torchpd.training._runs import CHECKPOINT, METRICS, PICTURE
from torchpd.training._stacks import Flags
from torchpd.training._tasks import centre_crop
from torchpd.training._trainer import Trainer

Data = _data.TrainingSet | Photos | _pairs.PairedSet
REPORT_CROP = 256
# A checkpoint's are not those of other files.
OF_THE_DATA = ("data", "measured", "axes", "range", "dataset")


def train(arguments: Namespace) -> None:
    device = pick_device(arguments.device)
    (options, model, stored), out = _start(arguments)
    reading = _flags.reading(options, arguments)
    if not options.stages:
        for name in ("built_in", "bfloat16"):
            _flags.say_if_idle(getattr(arguments, name), name, "it is for a model with --stages")
    if options.task == CAMERA:
        _flags.say_if_idle(arguments.noise, "noise", "--task camera draws its own")
    data: Data
    if (pairs := _pairs.pairs_in(options, reading)) is None:
        data = _clean_patches(options, reading)
    else:
        for name in ("noise", "keep", "built_in"):
            _flags.say_if_idle(getattr(arguments, name), name, "pairs bring their own measurements")
        options = _for_pairs(options, arguments) if stored is None else options
        data = _pairs.PairedSet(pairs, options)
    if options.task in ("denoise", CAMERA):
        _flags.say_if_idle(arguments.smoothing, "smoothing", "a denoiser starts from its input")
    with process_group(device):
        trainer = Trainer(options, data, device, arguments.backend, model)
        if stored is not None:
            trainer.resume(stored)
        if trainer.rank == 0:
            for stale in (out / METRICS, out / PICTURE, *out.glob(".*.partial")):
                stale.unlink(missing_ok=True)
            ranks = f", {trainer.ranks} ranks" * dist.is_initialized()
            kind = "images" if pairs is None else "pairs"
            say(f"training {options.task} on {len(data.names)} {kind} ({device}{ranks})")
        trainer.run(out / CHECKPOINT, arguments.checkpoint_every)
    if trainer.rank == 0:
        _report(trainer, data, out)


def evaluate(arguments: Namespace) -> None:
    device, (model, trained) = pick_device(arguments.device), _model(arguments)
    task = _flags.simulated_task(arguments, trained)
    options = _amended(trained, task, _flags.given_options(arguments))
    model = model or restoring_model(is_colour=False)
    trained = _runs.options_of(model)
    has_seen_all = trained is None or (
        (trained.data is None or trained.built_in)
        and trained.holdout not in (None, *range(3, len(_data.BUILT_IN)))
    )
    options, reading = options.for_model(model), _flags.reading(options, arguments)
    if (pairs := _pairs.pairs_in(options, reading)) is not None:
        for name, value in (("noise", arguments.level), ("keep", arguments.keep)):
            _flags.say_if_idle(value, name, "pairs bring their own measurements")
        cases = _evaluate.measured(
            _for_pairs(options, arguments).forward_model(), pairs, arguments.crop, device
        )
        noise = _evaluate.noise_in(cases)
    else:
        found = _data.clean_images(options.data, reading)
        images = {
            name: with_channels(centre_crop(x, arguments.crop), model.channels).clone()
            for name, x in found
        }
        if options.data is None:
            images = dict(list(images.items())[-_data.BUILT_IN_HELD_OUT :])
            if has_seen_all:
                say("the model has trained on these photographs; pass --data for a fair score")
        noise = options.typical_noise if arguments.level is None else arguments.level
        cases = _evaluate.simulate(options.forward_model(), images, noise, device)
    metrics = _evaluate.evaluate(model.to(device), cases, noise, arguments.depth)
    print(json.dumps(metrics, indent=2) if arguments.json else _evaluate.table(metrics))


def reconstruct(arguments: Namespace) -> None:
    device, (model, trained) = pick_device(arguments.device), _model(arguments)
    tasks, given = _flags.possible_tasks(arguments, trained), _flags.given_options(arguments)

    def restorer_for(raster: Raster) -> Restorer:
        task = _task_of(raster, tasks)
        has_weight = arguments.weight is not None
        is_classical = model is None and task != "denoise" and (has_weight or arguments.volume)
        if has_weight and not is_classical:
            raise Refusal(
                "--weight is for classical TV: a task other than denoise, with no checkpoint; "
                "--strength is for models"
            )
        options = _amended(trained, task, given)
        # Training wraps its patches by default, which says nothing of a photograph.
        is_crop = arguments.padding is None and options.padding == "circular"
        how = is_crop, is_classical, arguments.level is not None, strength
        return Restorer(options, model, device, arguments.depth, *how)

    strength = 1.0 if arguments.strength is None else arguments.strength
    if arguments.weight is not None:
        _flags.say_if_idle(arguments.level, "noise", "--weight sets the strength")
    elif model is not None and not model.stages and tasks[0] != "denoise":
        for name, value in (("noise", arguments.level), ("strength", arguments.strength)):
            _flags.say_if_idle(value, name, "this model was trained to work without a level")
    elif arguments.volume and tasks[0] != "denoise" and model is None:
        say("the shipped models take planes, so a volume gets classical TV; --weight tunes it")
    flags = Flags(
        arguments.axes,
        arguments.range and Range(*arguments.range),
        arguments.volume,
        arguments.level,
        arguments.weight,
        arguments.mask,
        arguments.coils,
        Geometry(arguments.size, arguments.centre, arguments.arc),
        int(arguments.max_pixels),
    )
    suffix = arguments.format and f".{arguments.format}"
    how = arguments.out, suffix, arguments.dataset, arguments.overwrite
    Reconstruction(restorer_for, flags, *how).run(arguments.input)


def _start(arguments: Namespace) -> tuple[_runs.Start, Path]:
    """How the run starts, and its folder."""
    given = _flags.given_options(arguments)
    model = None if arguments.init is None else _runs.load(arguments.init, arguments.backend)
    tasks, earlier = _flags.possible_tasks(arguments), _runs.options_of(model)
    task = earlier.task if earlier is not None and earlier.task in tasks else tasks[0]
    out = arguments.out or Path("runs", task)
    if (stored := _runs.stored_in(out, arguments.resume, arguments.overwrite)) is not None:
        _flags.say_if_idle(arguments.overwrite or None, "overwrite", "the run resumes")
        start = _runs.resumed(stored, given, out, arguments.backend)
        if start.options.data is not None and not os.path.isabs(start.options.data):
            raise ValueError(
                f"the run in {out} began in Python; resume it with torchpd.training.train"
            )
        return start, out
    if earlier is None or earlier.task != task:
        task = _flags.simulated_task(arguments)
    return _runs.fresh(given | {"task": task}, model), out


def _clean_patches(options: RunOptions, reading: Reading) -> _data.TrainingSet | Photos:
    if options.stages:
        return Photos(options, reading)
    return _data.TrainingSet(
        options.data, reading, options.channels, options.patch, options.holdout
    )


def _for_pairs(options: RunOptions, arguments: Namespace) -> RunOptions:
    """No measured image wraps around."""
    is_unsaid = (
        arguments.padding is None and options.task == "deblur" and options.padding == "circular"
    )
    return dataclasses.replace(options, padding="reflect") if is_unsaid else options


def _model(arguments: Namespace) -> tuple[LearnedTV | None, RunOptions | None]:
    """The checkpoint's model and the options of its training, so far as there are any."""
    model = None if arguments.checkpoint is None else _runs.load(arguments.checkpoint)
    trained = _runs.options_of(model)
    if trained is not None and trained.task == OWN_OPERATOR:
        if arguments.task is None:
            raise ValueError(
                f"{arguments.checkpoint} was trained in Python on an operator that it does not "
                "store; name the forward model with --task and its flags"
            )
        patch = trained.patch or RunOptions.patch  # none if it took whole images
        return model, dataclasses.replace(trained, task=arguments.task, patch=patch)
    return model, trained


def _amended(trained: RunOptions | None, task: str, given: dict[str, Any]) -> RunOptions:
    options = trained if trained is not None and trained.task == task else default_options(task)
    changes: dict[str, Any] = dict.fromkeys(OF_THE_DATA) | given
    return dataclasses.replace(options, **changes)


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
    if "denoise" in tasks:
        raise Refusal(
            f"{raster.path} is complex; pass --task mri for k-space, or --task denoise for an image"
        )
    return "mri"


def _report(trainer: Trainer, data: Data, out: Path) -> None:
    seen = set(data.for_scoring) <= set(data.names)
    say(f"scoring on {'training' if seen else 'held-out'} images: {', '.join(data.for_scoring)}")
    if isinstance(data, _pairs.PairedSet):
        cases = _evaluate.measured(trainer.task, data.for_scoring, REPORT_CROP, trainer.device)
        noise = _evaluate.noise_in(cases)
    else:
        images = {name: centre_crop(image, REPORT_CROP) for name, image in data.for_scoring.items()}
        noise = trainer.options.typical_noise
        cases = _evaluate.simulate(trainer.task, images, noise, trainer.device)
    metrics = _evaluate.evaluate(trainer.model, cases, noise)
    _picture.draw(out / PICTURE, trainer.model, cases[-1])
    with atomically(out / METRICS) as file:
        record = metrics | {"held_out": not seen, "steps": len(trainer.losses)}
        file.write(json.dumps(record, indent=2).encode())
    print(_evaluate.table(metrics))
    print(f"wrote {CHECKPOINT}, {METRICS} and {PICTURE} in {out}")
