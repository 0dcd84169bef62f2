"""What `torchpd train` does."""

import json
import os
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import torch.distributed as dist

from torchpd._core.files import atomically, check_writable, partials_in
from torchpd.training._cli import flags, picture
from torchpd.training._data.pairs import PairedSet, pairs_in
from torchpd.training._data.photos import Photos
from torchpd.training._fit import runs
from torchpd.training._fit.devices import pick_device, process_group
from torchpd.training._fit.runs import CHECKPOINT, METRICS, PICTURE
from torchpd.training._fit.trainer import Trainer
from torchpd.training._io.images import centre_crop
from torchpd.training._messages import say
from torchpd.training._restore import scoring

Data = Photos | PairedSet
REPORT_CROP = 256  # tuned: the final scores use this many pixels a side of each image, to be quick


def train(arguments: Namespace) -> None:
    device = pick_device(arguments.device)
    (options, model, stored), out = _start(arguments)
    check_writable(out / CHECKPOINT)
    reading = flags.reading(options, arguments)
    if not options.stages:
        flags.say_if_idle(arguments, ["built_in", "bfloat16"], "it is for a model with --stages")
    task = options.forward_model()
    if task.is_blind:
        flags.say_if_idle(arguments, ["noise"], "--task camera draws its own")
    data: Data
    if (pairs := pairs_in(options, reading)) is None:
        data = Photos(options if options.stages else options.updated({"built_in": False}), reading)
    else:
        flags.say_if_idle(arguments, ["noise", "keep", "built_in"], flags.PAIRS_ARE_MEASURED)
        options = flags.for_pairs(options, arguments) if stored is None else options
        data = PairedSet(pairs, options)
    if task.is_denoising:
        flags.say_if_idle(arguments, ["smoothing"], "a denoiser starts from its input")
    with ExitStack() as claim:
        with process_group(device):
            trainer = Trainer(options, data, device, arguments.backend, model)
            if stored is not None:
                trainer.resume(stored)
            if trainer.rank == 0:
                claim.enter_context(runs.claimed(out, stored is None and not arguments.overwrite))
                for stale in (out / METRICS, out / PICTURE, *partials_in(out)):
                    stale.unlink(missing_ok=True)
                ranks = f", {trainer.ranks} ranks" * dist.is_initialized()
                kind = "images" if pairs is None else "pairs"
                say(f"training {options.task} on {len(data.names)} {kind} ({device}{ranks})")
            trainer.run(out / CHECKPOINT, arguments.checkpoint_every)
        if trainer.rank == 0:
            _report(trainer, data, out)


def _start(arguments: Namespace) -> tuple[runs.Start, Path]:
    """How the run starts, and its folder."""
    given = flags.given_options(arguments)
    model = None if arguments.init is None else runs.load(arguments.init, arguments.backend)
    tasks, earlier = flags.possible_tasks(arguments), runs.options_of(model)
    task = earlier.task if earlier is not None and earlier.task in tasks else tasks[0]
    out = arguments.out or Path("runs", task)
    if (stored := runs.stored_in(out, arguments.resume, arguments.overwrite)) is not None:
        flags.say_if_idle(arguments, ["overwrite"], "the run resumes")
        start = runs.resumed(stored, given, out, arguments.backend)
        if start.options.data is not None and not os.path.isabs(start.options.data):
            raise ValueError(
                f"the run in {out} began in Python; resume it with torchpd.training.train"
            )
        return start, out
    if earlier is None or earlier.task != task:
        task = flags.simulated_task(arguments)
    return runs.fresh(given | {"task": task}, model), out


def _report(trainer: Trainer, data: Data, out: Path) -> None:
    model = trainer.ours
    assert model is not None
    seen = set(data.for_scoring) <= set(data.names)
    say(f"scoring on {'training' if seen else 'held-out'} images: {', '.join(data.for_scoring)}")
    if isinstance(data, PairedSet):
        cases, noise = scoring.measured(trainer.task, data.for_scoring, REPORT_CROP, trainer.device)
    else:
        images = {name: centre_crop(image, REPORT_CROP) for name, image in data.for_scoring.items()}
        noise = trainer.options.typical_noise
        cases = scoring.simulate(trainer.task, images, noise, trainer.device)
    metrics = scoring.evaluate(model, cases, noise)
    picture.draw(out / PICTURE, model, cases[-1])
    with atomically(out / METRICS) as file:
        record = metrics | {"held_out": not seen, "steps": len(trainer.losses)}
        file.write(json.dumps(record, indent=2).encode())
    print(scoring.table(metrics, type(model).__name__))
    print(f"wrote {CHECKPOINT}, {METRICS} and {PICTURE} in {out}")
