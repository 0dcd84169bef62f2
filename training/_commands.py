"""What `torchpd train`, `eval` and `reconstruct` do."""

import dataclasses
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchpd._core.files import atomically
from torchpd.layers import LearnedTV, _checkpoint
from torchpd.training import _data, _evaluate, _picture, _reconstruct
from torchpd.training._arrays import read_array
from torchpd.training._devices import pick_device, process_group
from torchpd.training._options import RunOptions, default_options
from torchpd.training._restore import Restorer
from torchpd.training._tasks import centre_crop
from torchpd.training._trainer import Trainer

CHECKPOINT, METRICS, PICTURE = "checkpoint.pt", "metrics.json", "result.png"
REPORT_CROP = 256


def train(arguments: Namespace) -> None:
    device, given = pick_device(arguments.device), _given_options(arguments)
    out = arguments.out or Path("runs", given.get("task", "denoise"))
    options = dataclasses.replace(default_options(given.get("task", "denoise")), **given)
    stored, existing = (
        None,
        [name for name in (CHECKPOINT, METRICS, PICTURE) if (out / name).exists()],
    )
    if arguments.resume and CHECKPOINT in existing:
        stored = _checkpoint.read(out / CHECKPOINT)
        options = _resumed_options(stored, given, out)
    elif existing and not arguments.overwrite:
        raise FileExistsError(
            f"{out} already holds a run; pass --resume, --overwrite or a new --out"
        )
    elif arguments.resume:
        _data.say(f"{out} has no checkpoint yet, so training starts from the beginning")

    data = _data.TrainingSet(options.data, options.channels, options.patch, options.holdout)
    with process_group(device):
        trainer = Trainer(options, data, device, arguments.backend)
        if stored is not None:
            trainer.resume(stored)
        if trainer.rank == 0:
            for stale in (out / METRICS, out / PICTURE, *out.glob(".*.partial")):
                stale.unlink(missing_ok=True)
            ranks = f", {trainer.ranks} ranks" * dist.is_initialized()
            _data.say(f"training {options.task} on {len(data.names)} images ({device}{ranks})")
        trainer.run(out / CHECKPOINT, arguments.checkpoint_every)
    if trainer.rank == 0:
        _report(trainer, out)


def evaluate(arguments: Namespace) -> None:
    device = pick_device(arguments.device)
    model, options = _model_and_options(arguments)
    if model is None:
        if options.task != "denoise":
            raise ValueError(f"no weights ship for --task {options.task}; pass a --checkpoint")
        model = LearnedTV.pretrained("denoise-gray")
        options = dataclasses.replace(options, holdout=0)
    folder = arguments.data and str(arguments.data)
    images = dict(_data.clean_images(folder, model.channels))
    if folder is None:
        images = dict(list(images.items())[-_data.BUILT_IN_HELD_OUT :])
        if options.data is None and options.holdout not in (None, *range(3, len(_data.BUILT_IN))):
            _data.say("the model has trained on these photographs; pass --data for a fair score")
    images = {name: centre_crop(image, arguments.crop) for name, image in images.items()}
    noise = options.typical_noise if arguments.level is None else arguments.level
    cases = _evaluate.simulate(options.forward_model(), images, noise, device)
    metrics = _evaluate.evaluate(model.to(device), cases, noise, arguments.depth)
    print(json.dumps(metrics, indent=2) if arguments.json else _evaluate.table(metrics))


def reconstruct(arguments: Namespace) -> None:
    model, options = _model_and_options(arguments)
    if arguments.weight is not None and (model is not None or options.task == "denoise"):
        raise ValueError(
            "--weight is for classical TV: a task other than denoise, with no checkpoint"
        )
    restorer = Restorer(
        options,
        model,
        pick_device(arguments.device),
        arguments.level,
        arguments.depth,
        arguments.weight,
        None if arguments.mask is None else read_array(arguments.mask, (2,)),
        None if arguments.coils is None else read_array(arguments.coils, (3,)),
    )
    _reconstruct.reconstruct(arguments.input, arguments.out, restorer, arguments.overwrite)
    if model is None and options.task != "denoise":
        _data.say("no --checkpoint, so this was classical TV; --weight sets its strength")


def _given_options(arguments: Namespace) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(RunOptions))
    given = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    if "data" in given:
        given["data"] = str(given["data"].resolve())
    if "kernel" in given:
        given["kernel"] = read_array(arguments.kernel, (2,))
        if given["kernel"].is_complex() or given["kernel"].sum() <= 0:
            raise ValueError(f"the kernel in {arguments.kernel} must be real, with a positive sum")
        given["kernel"] /= given["kernel"].sum()
    if "noise" in given:
        if len(given["noise"]) > 2:
            raise ValueError("--noise takes one level, or the two ends of a range")
        given["noise"] = min(given["noise"]), max(given["noise"])
    return given


def _resumed_options(stored: dict[str, Any], given: dict[str, Any], out: Path) -> RunOptions:
    if "optimiser" not in stored:
        raise ValueError(f"{out / CHECKPOINT} holds a model but no training state to resume")
    for name, value in given.items():
        old = stored["run"][name]
        same = old is not None and torch.equal(old, value) if name == "kernel" else old == value
        if not same:
            was = "another value" if name == "kernel" else old
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"the run in {out} began with {flag} {was}; --resume cannot change it")
    return RunOptions(**stored["run"])


def _model_and_options(arguments: Namespace) -> tuple[LearnedTV | None, RunOptions]:
    """The checkpoint's model, if any, and its forward model as the flags amend it."""
    given, model = _given_options(arguments), None
    given.pop("data", None)
    options = default_options(given.get("task", "denoise"))
    if (path := arguments.checkpoint) is not None:
        path = path / CHECKPOINT if path.is_dir() else path
        stored = _checkpoint.read(path)
        model = _checkpoint.restore(LearnedTV, stored, path, {})
        options = RunOptions(**stored["run"]) if "run" in stored else options
        if given.get("task", options.task) != options.task:
            raise ValueError(f"{path} was trained for --task {options.task}, not {given['task']}")
    return model, dataclasses.replace(options, **given)


def _report(trainer: Trainer, out: Path) -> None:
    data, noise = trainer.data, trainer.options.typical_noise
    images = {name: centre_crop(image, REPORT_CROP) for name, image in data.for_scoring.items()}
    seen = set(images) <= set(data.names)
    _data.say(f"scoring on {'training' if seen else 'held-out'} images: {', '.join(images)}")
    cases = _evaluate.simulate(trainer.task, images, noise, trainer.device)
    metrics = _evaluate.evaluate(trainer.model, cases, noise)
    _picture.draw(out / PICTURE, trainer.model, cases[-1])
    with atomically(out / METRICS) as file:
        record = metrics | {"held_out": not seen, "steps": len(trainer.losses)}
        file.write(json.dumps(record, indent=2).encode())
    print(_evaluate.table(metrics))
    print(f"wrote {CHECKPOINT}, {METRICS} and {PICTURE} in {out}")
