"""Training from Python, on any torch `Dataset`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._core.checks import check_count, check_sign
from torchpd.layers import estimate_noise
from torchpd.layers.learned._base import Model
from torchpd.training._data import datasets
from torchpd.training._data.datasets import Dataset, as_image
from torchpd.training._fit import runs
from torchpd.training._fit.devices import pick_device
from torchpd.training._fit.trainer import Trainer
from torchpd.training._options import FINE_TUNING_LR, RunOptions
from torchpd.training._tasks import Denoise
from torchpd.training._tasks.own import OwnOperator

CHECKPOINT_EVERY = 100  # tuned: steps
BRIGHTEST = 16  # tuned: an image in [0, 1] stays below this even when it is standardised


@contextmanager
def _drawing_on_the_cpu() -> Iterator[None]:
    """Batches come from a CPU generator, whatever `torch.set_default_device` says."""
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


@_drawing_on_the_cpu()
def train(
    dataset: Dataset,
    model: nn.Module | str | os.PathLike[str] | None = None,
    *,
    operator: object = None,
    noise: float | tuple[float, float] | None = None,
    paired: bool | None = None,
    patch: int | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: str | torch.device = "auto",
) -> Any:
    """Train a model to recover images `x` from `operator(x) + noise`.

    Args:
        dataset: A torch `Dataset` or a sequence. An item is an image, an image with labels (as
            torchvision's are), or a pair `(measured, clean)`; a dictionary gives these by its
            keys. An image is a PIL image, or a tensor or array `(C, H, W)` or `(H, W)` of floats
            in about [0, 1] or of unsigned integers.
        model: A module to train in place: a `LearnedTV`, a `LearnedPrimalDual`, or any other that
            is called as `model(y, operator)`. Or the name of a shipped model, or the path of a
            checkpoint or a run. By default, a new small `LearnedTV`.
        operator: The forward model. Without one, the model learns to denoise.
        noise: The standard deviation of the simulated Gaussian noise, or a range to draw it from.
            By default 25/255 to denoise, and otherwise 1/255 to 4/255. Pairs take none.
        paired: Whether items are pairs. By default, two images of one type are.
        patch: The side of the random crops. A denoiser takes at most 48 pixels by default. With
            an `operator` the default is whole images, and pairs are always taken whole.
        steps: The number of optimiser steps. By default 3,000, or 4,000 with no operator.
        batch_size: Images in each step, 8 by default, or 5 for a model with stages.
        lr: The peak learning rate. By default 0.008, or 0.003 with stages and 0.006 for a
            `LearnedPrimalDual`. For your own module, or one that has trained before, 0.001.
        seed: Decides a new model's first weights and every batch. 0 by default.
        out: A folder in which the run is saved every 100 steps.
        resume: Go on with the run in `out`, with the options that it began with, to the result of
            an uninterrupted run. More `steps` extend it.
        device: Where to train. "auto" takes an accelerator if there is one.

    Returns:
        The trained model, on `device`.

    Example:
        >>> images = torch.rand(8, 1, 32, 32)
        >>> model = train(images, noise=25 / 255, steps=2, device="cpu")
        >>> model(images).shape
        torch.Size([8, 1, 32, 32])
    """
    model = runs.load(Path(model)) if isinstance(model, str | os.PathLike) else model
    kind = type(model).__name__
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be a LearnedTV or another module, got a {kind}")
    if model is not None and not any(p.requires_grad for p in model.parameters()):
        raise TypeError(
            f"model must have parameters to train, as a LearnedTV has; this {kind} has none"
        )
    if resume and out is None:
        raise ValueError("resume=True needs the run's folder, as out")
    parts = datasets.first_item(dataset)
    paired = _is_pair(parts, operator) if paired is None else paired
    if paired and (noise is not None or (operator is not None and patch is not None)):
        name = "patch" if noise is None else "noise"
        raise ValueError(f"{name} does not apply to these pairs, whose measurements are given")
    image = as_image(parts[paired and len(parts) > 1])
    if paired and operator is None and len(parts) > 1:
        _warn_if_swapped(as_image(parts[0]), image)
    task = Denoise if operator is None else OwnOperator
    given: dict[str, Any] = {"task": task.name, "data": type(dataset).__name__}
    counts = {"steps": steps, "batch_size": batch_size, "patch": patch, "seed": seed}
    for name, count in counts.items():
        if count is not None:
            given[name] = check_count(name, count, 0 if name == "seed" else 1)
    if lr is not None:
        given["lr"] = float(check_sign("lr", lr))

    folder = None if out is None else Path(out)
    if folder is not None and (folder / runs.CHECKPOINT).exists() and not resume:
        raise FileExistsError(f"{folder} already holds a run; pass resume=True, or another out")
    stored = None if folder is None else runs.stored_in(folder, resume, overwrite=True)
    peak = image.abs().max().item()
    if noise is not None:
        given["noise"] = _in_255ths(noise)
        if operator is None and given["noise"][1] > 255 * max(1, peak):
            raise ValueError(f"noise is in the images' units, as 25 / 255; got {noise}")
    elif not paired and stored is None and peak > BRIGHTEST:
        raise ValueError(
            f"the first image peaks at {peak:g}, and the default noise is for [0, 1]; scale the "
            "images, or give noise in their units"
        )

    if folder is None or stored is None:
        side = min(RunOptions.patch, *image.shape[-2:]) if operator is None else datasets.WHOLE
        given.setdefault("patch", side)
        if isinstance(model, Model):
            options = runs.fresh(given, model).options
        else:
            given["channels"] = 3 if len(image) == 3 else 1
            if model is not None:
                given.setdefault("lr", FINE_TUNING_LR)
            options = runs.fresh(given, None).options
    elif model is None:
        options, model, _ = runs.resumed(stored, given, folder, "auto")
    else:
        options = runs.resumed_options(stored, given, folder)
    data = datasets.DatasetExamples(dataset, options, paired)
    trainer = Trainer(options, data, pick_device(str(device)), model=model, operator=operator)
    if stored is not None:
        trainer.resume(stored)
    is_new = stored is None and not resume
    claim = nullcontext() if folder is None or trainer.rank else runs.claimed(folder, is_new)
    with claim, torch.enable_grad():
        trainer.run(folder and folder / runs.CHECKPOINT, CHECKPOINT_EVERY)
    return trainer.model


def _is_pair(parts: tuple[object, ...], operator: object) -> bool:
    if len(parts) < 2 or not datasets.is_image(parts[1]):
        return False
    kinds = {_pixel_type(part) for part in parts[:2]}
    if len(kinds) > 1 and operator is None:
        raise ValueError(
            "each item has two images of different types; pass paired=True if they are "
            "(measured, clean), or paired=False if the second is a label"
        )
    return True


def _warn_if_swapped(measured: Tensor, clean: Tensor) -> None:
    if measured.shape != clean.shape or clean.ndim > 4:
        return
    level, apart = estimate_noise(clean[None]), (clean - measured).std()
    if level > max(2 * estimate_noise(measured[None]), apart / 2):
        warnings.warn(
            "the second image of the first pair is the noisier one, but pairs are (measured, "
            "clean); deepinv's datasets have the other order",
            stacklevel=4,
        )


def _pixel_type(image: object) -> str:
    """A PIL image's mode, or an array's type. All floats count as one type."""
    name = str(getattr(image, "dtype", getattr(image, "mode", None)))
    return "float" if "float" in name else name


def _in_255ths(noise: float | tuple[float, float]) -> tuple[float, float]:
    levels = noise if isinstance(noise, tuple | list) else [noise]
    ends = [float(check_sign("noise", level)) for level in levels]
    if len(ends) not in (1, 2):
        raise ValueError(f"noise must be one level or the two ends of a range, got {noise}")
    return 255 * min(ends), 255 * max(ends)
