"""What only stored files need: old module names, marks and migrations.

Earlier checkpoint formats only lack keys. Format 1 lacks the mark of unit-free stepsizes. Format 2
lacks the settings of volumes and stages, and the marks of the filtered start and of smoothed weight
maps. Format 3 lacks "gated", and format 4 the mark of a staged network's limit on contrast and that
of weight maps that follow their responses.
"""

import importlib
import sys
from types import ModuleType
from typing import Any, ClassVar

from torch import Tensor, nn

# A pickle names the module of each class. These are the released names, and where they are now.
MOVED: dict[str, str] = {
    "_tv": "tv._layer",
    "_tv_model": "tv._model",
    "_tv_prox": "tv._prox",
    "_learned_tv": "learned._model",
    "_anchored_tv": "learned._anchored_tv",
    "_prior_net": "learned._prior_net",
    "_stages": "learned._stages",
    "_weight_net": "learned._weight_net",
    "_noise": "noise._levels",
    "_qp": "programs._qp",
    # Add rows here.
}


def restore_module_names() -> None:
    for old, new in MOVED.items():
        sys.modules[f"torchpd.layers.{old}"] = importlib.import_module(f"torchpd.layers.{new}")
    sys.modules["torchpd.layers._cvxpy"] = _ReleasedCvxpy("torchpd.layers._cvxpy")


class _ReleasedCvxpy(ModuleType):
    """It needs an extra, so it is imported only when a pickle asks for one of its classes."""

    def __getattr__(self, name: str) -> Any:
        if name not in ("CvxpySolver", "_Form"):
            raise AttributeError(name)
        return getattr(importlib.import_module("torchpd.layers.programs._cvxpy"), name)


def current_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Of a checkpoint's `LearnedTV`. A staged model that does not name its gates has none."""
    return {"gated": False} | settings if "stages" in settings else settings


def settings_of_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Take them out of a released `LearnedTV`, whose attributes overruled its dictionary."""
    settings = current_settings(state.pop("settings"))
    return settings | {name: state.pop(name) for name in settings.keys() & state.keys()}


def current_muon_state(stored: dict[str, Any], kernels: list[Tensor]) -> dict[str, Any]:
    """Up to format 4, a model without stages used PyTorch's Muon, on its kernels as matrices."""
    state = {
        index: {"mean": entry["momentum_buffer"].reshape(kernels[index].shape)}
        for index, entry in stored["state"].items()
        if "momentum_buffer" in entry
    }
    return stored | {"state": stored["state"] | state}


class Marked(nn.Module):
    """A module with behaviour that new instances have, and that stored ones go on without.

    Each of `marks` names a flag that is False on the class, and so on an old pickle.
    A key in the `state_dict` carries it, since a copied dictionary loses `_version`.
    """

    marks: ClassVar[tuple[str, ...]]

    def __init__(self) -> None:
        super().__init__()
        for mark in self.marks:
            setattr(self, mark, True)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for mark in self.marks:
            if getattr(self, mark):
                destination[prefix + mark] = next(self.parameters()).new_ones(())

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        is_here = any(prefix + name in state for name, _ in self.named_parameters())
        for mark in self.marks:
            is_marked = state.pop(prefix + mark, None) is not None
            if is_here:
                setattr(self, mark, is_marked)
        super()._load_from_state_dict(state, prefix, *rest)
