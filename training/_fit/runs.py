"""The start of a run: new, from another model, resumed or extended."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd.layers import LearnedPrimalDual, LearnedTV
from torchpd.layers.learned import _checkpoint
from torchpd.layers.learned._base import Model
from torchpd.layers.learned._model import PRETRAINED
from torchpd.layers.learned._prior_net import PriorNet
from torchpd.training._messages import say
from torchpd.training._options import (
    FINE_TUNING_LR,
    MODEL_OPTIONS,
    PRIMAL_DUAL_DEFAULTS,
    RunOptions,
    default_options,
    task_named,
)

CHECKPOINT, METRICS, PICTURE = "checkpoint.pt", "metrics.json", "result.png"
FORWARD_MODEL = ("task", "noise", "kernel", "padding", "keep", "factor", "angles")


class Start(NamedTuple):
    """The options, the model to go on from, and the `stored` checkpoint if the run resumes."""

    options: RunOptions
    model: Model | None = None
    stored: dict[str, Any] | None = None


def load(name: str | Path, backend: str = "auto") -> Model:
    """The model in a checkpoint or a run's folder, or the shipped one of that name."""
    path = Path(name)
    if str(name) in PRETRAINED and not path.exists():
        return LearnedTV.pretrained(str(name), backend=backend)
    if not path.exists() and not path.suffix:
        names = ", ".join(PRETRAINED)
        raise FileNotFoundError(f"there is no checkpoint at {path}; the shipped models are {names}")
    path = path / CHECKPOINT if path.is_dir() else path
    return _restored(_checkpoint.read(path), path, backend)


def _restored(stored: dict[str, Any], path: Path, backend: str) -> Model:
    is_primal_dual = _checkpoint.class_in(stored) == LearnedPrimalDual._stored_as
    build: type[Model] = LearnedPrimalDual if is_primal_dual else LearnedTV
    return _checkpoint.restore(build, stored, path, {"backend": backend})


def options_of(model: Model | None) -> RunOptions | None:
    run = None if model is None else _checkpoint.run_of(model)
    return None if run is None else RunOptions(**run)


def stored_in(out: Path, resume: bool, overwrite: bool) -> dict[str, Any] | None:
    """The checkpoint to resume, or None if the run in `out` starts afresh."""
    existing = [name for name in (CHECKPOINT, METRICS, PICTURE) if (out / name).exists()]
    if resume and CHECKPOINT in existing:
        stored = _checkpoint.read(out / CHECKPOINT)
        if "optimiser" not in stored:
            raise ValueError(f"{out / CHECKPOINT} holds a model but no training state to resume")
        return stored
    if existing and not overwrite:
        raise FileExistsError(
            f"{out} already holds a run; pass `resume`, `overwrite` or a new `out`"
        )
    if resume:
        say(f"{out} has no checkpoint yet, so training starts from the beginning")
    return None


@contextmanager
def claimed(out: Path, must_be_new: bool) -> Iterator[None]:
    """Keep other runs out of the folder `out`. One may have come and gone since it was checked."""
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as resources:
        if sys.platform != "win32":
            import fcntl

            # The system releases such a lock however its process ends, and it leaves no file.
            resources.callback(os.close, folder := os.open(out, os.O_RDONLY))
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FileExistsError(f"another run is training in {out} now") from None
            except OSError:  # a network's file system may have no locks for folders
                pass
        if must_be_new:
            stored_in(out, resume=False, overwrite=False)
        yield


def fresh(given: dict[str, Any], model: Model | None) -> Start:
    """A `model` brings its settings, and its forward model unless another task is `given`."""
    earlier = options_of(model)
    is_staged = bool(given.get("stages") if model is None else model.stages)
    options = default_options(given.get("task", "denoise"), is_staged)
    if given.get("primal_dual") if model is None else isinstance(model, LearnedPrimalDual):
        if task_named(options.task).is_blind:
            raise ValueError(f"`task` {options.task} does not go with `primal_dual`")
        for name in sorted(given.keys() & {"filter_size", "smoothing", "views"}):
            raise ValueError(f"`{name}` does not go with `primal_dual`")
        options = options.updated(PRIMAL_DUAL_DEFAULTS)
    if model is None:
        return Start(options.updated(given))
    if earlier is not None and given.get("task", earlier.task) == earlier.task:
        inherited = {name: getattr(earlier, name) for name in FORWARD_MODEL}
        if "size" in task_named(earlier.task).options:  # the operator fixes the images' size
            inherited["patch"] = earlier.patch
        options = options.updated(inherited | earlier.task_settings)
    lr = FINE_TUNING_LR if _checkpoint.has_trained(model) else options.lr
    options = options.for_model(model).updated({"lr": lr})
    free = ("views", *("channels",) * (model.channels == 1)) if model.stages else ()
    for name in given.keys() & {*MODEL_OPTIONS, "primal_dual"}:
        kept = getattr(options, name)
        if given[name] != kept and name not in free:
            raise ValueError(f"the model has `{name}` {kept}, which fine-tuning keeps")
    if task_named(options.task).only_trains and not model.stages:
        raise ValueError(f"`task` {options.task} needs a model with stages, such as restore-gray")
    options = options.updated(given)
    if isinstance(model, LearnedTV) and model.stages:
        model = _adapted(model, options)
    return Start(options, model)


def _adapted(model: LearnedTV, options: RunOptions) -> LearnedTV:
    """A staged model can gain colour, change its views and become blind."""
    blind = model.blind or task_named(options.task).is_blind
    settings = model.settings.copy()
    settings.update(channels=options.channels, views=options.views, blind=blind)
    if settings == model.settings:
        return model
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        adapted = LearnedTV(**settings, backend=model.solver.backend)
    assert isinstance(adapted.network, PriorNet) and isinstance(model.network, PriorNet)
    adapted.network.learn_from(model.network)
    adapted.solver, adapted.schedule = model.solver, model.schedule
    return adapted


def resumed(stored: dict[str, Any], given: dict[str, Any], out: Path, backend: str) -> Start:
    options = resumed_options(stored, given, out)
    return Start(options, _restored(stored, out / CHECKPOINT, backend), stored)


def resumed_options(stored: dict[str, Any], given: dict[str, Any], out: Path) -> RunOptions:
    """The run as it began, but for more steps, which extend it."""
    options = RunOptions(**stored["run"])
    if given.get("steps", 0) > options.steps:
        options = options.updated({"steps": given["steps"], "extended_at": len(stored["losses"])})
    begun = vars(options.forward_model()) | vars(options)
    for name, value in given.items():
        if not _same(old := begun.get(name), value):
            was = "another value" if name == "kernel" else old
            change = "can only add to them" if name == "steps" else "cannot change it"
            raise ValueError(f"the run in {out} began with `{name}` {was}; `resume` {change}")
    return options


def _same(old: object, new: object) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.shape == new.shape and torch.allclose(old, new)
    return not isinstance(new, Tensor) and bool(old == new)
