"""Autograd's check for in-place edits, for a backward pass that runs a problem's code again."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpd._core.tree import Node, leaves


class Watch:
    """Remembers the versions of tensors, as autograd does for those that it saves."""

    def __init__(self, tensors: object = ()) -> None:
        self._versions: list[tuple[weakref.ref[Tensor], int]] = []
        self.add(tensors)

    def add(self, tensors: object) -> None:
        found = (tensor for tensor in leaves(tensors) if not tensor.is_inference())
        self._versions += [(weakref.ref(tensor), tensor._version) for tensor in found]

    def check(self) -> None:
        for reference, version in self._versions:
            if (tensor := reference()) is not None and tensor._version != version:
                raise RuntimeError(
                    "one of the variables needed for gradient computation has been modified by "
                    f"an inplace operation: a tensor of shape {tuple(tensor.shape)} in the problem "
                    "or its start changed after the solve, and the backward pass reads it again. "
                    "Call backward() before the edit, or give the solve a clone"
                )

    def forget_edited(self) -> None:
        """What the problem's own code writes, such as BatchNorm's counter, may change again."""
        self._versions = [
            (reference, version)
            for reference, version in self._versions
            if (tensor := reference()) is not None and tensor._version == version
        ]

    @contextmanager
    def adding_reads(self, ignored: object = ()) -> Iterator[None]:
        """Add what the code inside reads, which finds the tensors that closures capture."""
        with _Reads(leaves(ignored)) as reads:
            yield
        self._versions += [(weakref.ref(tensor), version) for tensor, version in reads.found]
        self.forget_edited()


def may_capture(problem: Node) -> bool:
    """Whether a term may use tensors that are not among its fields."""
    return any(part.batch_fields is None for part in problem._parts())


class _Reads(TorchFunctionMode):
    """Finds the tensors that operations take and that none of them made, with their versions."""

    def __init__(self, ignored: list[Tensor]) -> None:
        super().__init__()
        self.found: list[tuple[Tensor, int]] = []
        self._seen = weakref.WeakValueDictionary({id(tensor): tensor for tensor in ignored})

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if torch.compiler.is_compiling():  # a user's prox may be compiled
            return function(*args, **(kwargs or {}))
        for tensor in leaves((args, kwargs)):
            if id(tensor) not in self._seen and not tensor.is_inference():
                self._seen[id(tensor)] = tensor
                self.found.append((tensor, tensor._version))
        result = function(*args, **(kwargs or {}))
        self._seen.update({id(tensor): tensor for tensor in leaves(result)})
        return result
