"""Shows a model the networks and Parameters that a method holds, although it is no module."""

from typing import Any

from torch import nn

from torchpd.methods._base import Method
from torchpd.methods._metrics import Metric


class Held(nn.Module):
    """The modules and Parameters in `owner`: a `Method`, a `Metric`, or a container in one."""

    def __init__(self, owner: Any, seen: tuple[int, ...] = ()) -> None:
        super().__init__()
        self._parameters = parameters = _Mirrored()
        for key, value in _entries(owner).items():
            name = str(key).replace(".", "_")
            if isinstance(value, nn.Parameter):
                parameters[name], parameters.keys_in_owner[name] = value, key
            elif isinstance(value, nn.Module):
                self._modules[name] = value
            elif isinstance(value, Method | Metric | list | tuple | dict) and id(value) not in seen:
                inner = Held(value, (*seen, id(owner)))
                if not inner.is_empty:
                    self._modules[name] = inner
        parameters.owner = owner

    @property
    def is_empty(self) -> bool:
        return not (self._parameters or self._modules)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        # A layer that was stored before it showed these has none of their keys.
        if not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix, keep_vars=True))
        super()._load_from_state_dict(state, prefix, *rest)


class _Mirrored(dict[str, Any]):
    """A Parameter that is replaced here, as `functional_call` does, is replaced in its owner."""

    owner: Any = None

    def __init__(self, *items: Any) -> None:
        super().__init__(*items)
        self.keys_in_owner: dict[str, Any] = {}

    def __setitem__(self, name: str, value: Any) -> None:
        is_replaced = name in self
        super().__setitem__(name, value)
        if is_replaced and not isinstance(self.owner, tuple | None):
            entries = self.owner if isinstance(self.owner, list | dict) else vars(self.owner)
            entries[self.keys_in_owner[name]] = value


def _entries(owner: Any) -> dict[Any, Any]:
    if isinstance(owner, list | tuple):
        return dict(enumerate(owner))
    return owner if isinstance(owner, dict) else vars(owner)


def hold(layer: nn.Module, method: Method | None) -> None:
    """Make what `method` holds the submodule `held` of `layer`, if there is anything."""
    if method is None or isinstance(method, nn.Module):
        return
    if not (held := Held(method)).is_empty:
        layer.add_module("held", held)
