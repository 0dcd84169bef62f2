"""The checkpoint format: a dictionary of tensors and plain values, saved by `torch.save`.

It has "format", "settings" (the model's arguments) and "model" (its `state_dict`). A
training run adds "run" (its options), "images" (their names), "optimiser" and "losses". Format 1
differs only in that its "model" never has the key that `LearnedSteps` marks its units with.
"""

import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from torchpd._core.files import atomically

FORMAT = 2
Model = TypeVar("Model", bound=nn.Module)


def contents(model: nn.Module, settings: Mapping[str, Any]) -> dict[str, Any]:
    state = {name: value.detach().cpu() for name, value in model.state_dict().items()}
    return {"format": FORMAT, "settings": dict(settings), "model": state}


def write(path: str | os.PathLike[str], checkpoint: Mapping[str, Any]) -> None:
    with atomically(Path(path)) as file:
        torch.save(dict(checkpoint), file)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no checkpoint at {path}")
    try:
        # `torch.load` ignores the archive's checksums, and would accept flipped bits.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:
        raise ValueError(f"{path} is damaged, or is not a torchpd checkpoint") from None
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("format"), int):
        raise ValueError(f"{path} is not a torchpd checkpoint: it has no format version")
    if checkpoint["format"] > FORMAT:
        raise ValueError(
            f"{path} has the newer format {checkpoint['format']}, and this torchpd reads up to "
            f"{FORMAT}; upgrade torchpd"
        )
    return checkpoint


def restore(
    build: Callable[..., Model],
    checkpoint: Mapping[str, Any],
    path: Any,
    options: Mapping[str, Any],
) -> Model:
    if unknown := set(options) - {"backend", "backward"}:
        raise TypeError(f"a stored model takes the options backend and backward, got {unknown}")
    try:
        # Drawing first values would move the caller's random generator.
        with torch.random.fork_rng(devices=[]):
            model = build(**checkpoint["settings"], **options)
        model.load_state_dict(checkpoint["model"], assign=True)
    except (KeyError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{path} is damaged: its model does not load ({cause})") from None
    return model
