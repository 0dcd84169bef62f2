"""An operator as it is now, for a backward pass that runs it again after its owner changed it."""

import types
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpd._core.tree import Node

LARGEST_CLONE = 1 << 24  # entries; a larger tensor is guarded against replacement alone
REGISTRIES = "_parameters", "_buffers", "_modules"
Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """A copy of the terms in `value`, and of the outside objects whose methods they call.

    Parameters are shared, and the outside objects' other tensors are cloned, so gradients reach
    both. What a closure captures is out of reach.
    """
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return value
    copies: dict[int, Any] = {}

    def visit(item: Any, clones: bool) -> Any:
        if isinstance(item, Tensor):
            is_cloned = clones and not isinstance(item, nn.Parameter)
            return item.clone() if is_cloned and item.numel() <= LARGEST_CLONE else item
        if isinstance(item, types.MethodType):
            return types.MethodType(item.__func__, copied(item.__self__))
        if type(item) in (tuple, list):
            parts = [visit(part, clones) for part in item]
            is_same = all(new is old for new, old in zip(parts, item, strict=True))
            return item if is_same else type(item)(parts)
        return copied(item) if isinstance(item, Node | nn.Module) else item

    def copied(item: Any) -> Any:
        if id(item) not in copies and _may_copy(item):
            copies[id(item)], clones = object.__new__(type(item)), not isinstance(item, Node)
            fields = {name: visit(field, clones) for name, field in vars(item).items()}
            for name in fields.keys() & REGISTRIES:
                fields[name] = {key: visit(field, clones) for key, field in fields[name].items()}
            vars(copies[id(item)]).update(fields, _is_snapshot=True)
        return copies.get(id(item), item)

    result: Value = visit(value, clones=False)
    return result


def _may_copy(item: Any) -> bool:
    """Whether `item` may hold tensors, and has no state beyond its attributes."""
    fields, kind = getattr(item, "__dict__", {}), type(item)
    if "_is_snapshot" in fields or isinstance(item, torch.jit.ScriptModule):
        return False
    if kind.__new__ is not object.__new__ or hasattr(kind, "__del__"):
        return False
    holds = any(isinstance(part, Tensor | Node | nn.Module) for part in (item, *fields.values()))
    return holds and not getattr(kind, "__slots__", ())
