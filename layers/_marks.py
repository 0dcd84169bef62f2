"""Behaviour that new modules have, and that those stored by earlier releases go on without."""

from typing import Any, ClassVar

from torch import nn


class Marked(nn.Module):
    """Each of `marks` names a flag that is False on the class, and so on an old pickle.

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
