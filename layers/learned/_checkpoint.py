"""The checkpoint format: a dictionary of tensors and plain values, saved by `torch.save`.

It has "format", "settings" (the model's arguments) and "model" (its `state_dict`). A
trained model adds "run" (the options, and so the task, of its training), and the checkpoint of a
run "images" (their names), "optimiser" and "losses".
"class" names the model's class unless it is `LearnedTV`, and "network" that of a user's network.
`_legacy` says how earlier formats differ.
"""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from torchpd._core.files import atomically
from torchpd.layers import _legacy

FORMAT = 5
PATHS = ("data", "measured", "init")  # among the options of a run
FilePath = str | os.PathLike[str]
Model = TypeVar("Model", bound=nn.Module)


def contents(model: nn.Module, settings: Mapping[str, Any]) -> dict[str, Any]:
    state = {name: value.detach().cpu() for name, value in model.state_dict().items()}
    checkpoint = {"format": FORMAT, "settings": dict(settings), "model": state}
    if (name := getattr(model, "_stored_as", type(model).__qualname__)) != "LearnedTV":
        checkpoint["class"] = name
    built = getattr(model, "_built_network", None)
    if built is not None and type(model.network) is not built:
        checkpoint["network"] = type(model.network).__qualname__
    if (run := run_of(model)) is None:
        return checkpoint
    # A model is for sharing, so it does not say where its owner keeps their files.
    names = {key: Path(run[key]).name for key in PATHS if run.get(key)}
    return checkpoint | {"run": run | names}


def run_of(model: nn.Module) -> dict[str, Any] | None:
    """The options that `model` was last trained with, if it knows them."""
    return getattr(model, "_run", None)


def has_trained(model: nn.Module) -> bool:
    """Whether `model` came from a checkpoint or a run."""
    return hasattr(model, "_run")


def remember(model: nn.Module, run: Mapping[str, Any] | None) -> None:
    vars(model)["_run"] = None if run is None else dict(run)


def write(path: FilePath, checkpoint: Mapping[str, Any]) -> None:
    with atomically(Path(path)) as file:
        torch.save(dict(checkpoint), file)


def read(path: FilePath) -> dict[str, Any]:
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
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a torchpd checkpoint") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("format"), int):
        raise ValueError(f"{path} is not a torchpd checkpoint: it has no format version")
    if checkpoint["format"] > FORMAT:
        raise ValueError(
            f"{path} has the newer format {checkpoint['format']}, and this torchpd reads up to "
            f"{FORMAT}; upgrade torchpd"
        )
    return checkpoint


def class_in(checkpoint: Mapping[str, Any]) -> str:
    return str(checkpoint.get("class", "LearnedTV"))


def checked_network(network: object) -> nn.Module:
    if not isinstance(network, nn.Module):
        raise TypeError(f"network must be an nn.Module, got a {type(network).__name__}")
    return network


def restore(
    build: type[Model], checkpoint: Mapping[str, Any], path: FilePath, options: Mapping[str, Any]
) -> Model:
    options = dict(options)
    network = options.pop("network", None)
    if unknown := set(options) - {"backend", "backward"}:
        raise TypeError(
            f"a stored model takes the options backend and backward, and network; got {unknown}"
        )
    if (name := class_in(checkpoint)) != getattr(build, "_stored_as", None):
        way = f"{name}.load" if checkpoint.get("settings") else 'load_state_dict, from its "model"'
        raise ValueError(f"{path} holds a {name}; load it with {way}")
    if network is not None:
        checked_network(network)
    elif own := checkpoint.get("network"):
        raise ValueError(
            f"{path} holds the weights of your own network; load it in Python, with "
            f"{name}.load(path, network={own}(...))"
        )
    try:
        # Drawing first values would move the caller's random generator.
        with torch.random.fork_rng(devices=[]):
            settings = checkpoint["settings"]
            settings = settings if "class" in checkpoint else _legacy.current_settings(settings)
            model = build(**settings, **options)
        if network is not None:
            model.network = network
        model.load_state_dict(checkpoint["model"], assign=True)
        remember(model, checkpoint.get("run"))
    except (KeyError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        if network is not None:
            raise ValueError(f"the weights in {path} do not fit this network ({cause})") from None
        hint = ". If it was saved with your own network, give one as network"
        hint = hint if "network." in cause else ""
        raise ValueError(f"{path} is damaged: its model does not load ({cause}){hint}") from None
    return model
