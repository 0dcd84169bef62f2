"""An operator as it is now, for a backward pass that runs it again after its owner changed it."""

import dis
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpd._core.tree import Node

LARGEST_CLONE = 1 << 24  # tuned: a tensor with more entries is shared, to spare memory
REGISTRIES = "_parameters", "_buffers", "_modules"
Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """A copy of the terms in `value`, and of the outside objects that their functions use.

    Trained Parameters are shared and other tensors are cloned, so gradients reach both.
    """
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return value
    return _Copier().copy(value)


class _Copier:
    """Copies each object once, so that what was shared stays shared."""

    def __init__(self) -> None:
        self.copies: dict[int, Any] = {}

    def copy(self, item: Any, clones: bool = True) -> Any:
        if isinstance(item, Tensor):
            is_cloned = clones and not (isinstance(item, nn.Parameter) and item.requires_grad)
            return item.clone() if is_cloned and item.numel() <= LARGEST_CLONE else item
        if type(item) in (tuple, list):
            parts = [self.copy(part, clones) for part in item]
            is_same = all(new is old for new, old in zip(parts, item, strict=True))
            return item if is_same else type(item)(parts)
        if isinstance(item, types.MethodType):
            return types.MethodType(item.__func__, self._object(item.__self__))
        if type(item) is functools.partial:
            keywords = {name: self._captured(value) for name, value in item.keywords.items()}
            arguments = map(self._captured, item.args)
            return functools.partial(self._captured(item.func), *arguments, **keywords)
        if isinstance(item, types.FunctionType):
            if id(item) not in self.copies:
                self.copies[id(item)] = item  # for a function that refers to itself
                self.copies[id(item)] = self._function(item)
            return self.copies[id(item)]
        return self._object(item) if isinstance(item, Node | nn.Module) else item

    def _object(self, item: Any) -> Any:
        if id(item) not in self.copies and _may_copy(item):
            self.copies[id(item)] = object.__new__(type(item))
            clones = getattr(item, "_is_cloned", not isinstance(item, Node))
            fields = {name: self.copy(field, clones) for name, field in vars(item).items()}
            for name in fields.keys() & REGISTRIES:
                fields[name] = {key: self.copy(part, clones) for key, part in fields[name].items()}
            vars(self.copies[id(item)]).update(fields, _is_snapshot=True)
        return self.copies.get(id(item), item)

    def _captured(self, item: Any) -> Any:
        """A list stays itself, since the function may be writing to it."""
        if isinstance(item, list):
            return item
        return self._object(item) if (new := self.copy(item)) is item else new

    def _cell(self, cell: types.CellType) -> types.CellType:
        try:
            contents = cell.cell_contents
        except ValueError:  # not yet assigned
            return cell
        return cell if (new := self._captured(contents)) is contents else types.CellType(new)

    def _function(self, function: types.FunctionType) -> Callable[..., Any]:
        """`function` on copies of its closure, its defaults and the globals that it reads."""
        scope, closure = function.__globals__, function.__closure__ or ()
        cells = tuple(map(self._cell, closure))
        defaults = self.copy(function.__defaults__)
        changes = {
            name: new
            for name in _globals_read(function)
            if (new := self._captured(scope[name])) is not scope[name]
        }
        is_same = all(new is old for new, old in zip(cells, closure, strict=True))
        if is_same and defaults is function.__defaults__ and not changes:
            return function
        scope = scope | changes if changes else scope
        copy = types.FunctionType(function.__code__, scope, None, defaults, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        # A compiled graph would go on reading the globals of the first copy that it saw.
        return lambda *a, **k: (function if torch.compiler.is_compiling() else copy)(*a, **k)


def _globals_read(function: types.FunctionType) -> list[str]:
    """Without imported functions; and none if it assigns a global, which a copy would lose."""
    code, scope = function.__code__, function.__globals__
    if dis.opmap["STORE_GLOBAL"] in code.co_code[::2]:
        return []
    names = [name for name in code.co_names if name in scope]
    return [
        name
        for name in names
        if not isinstance(scope[name], types.FunctionType) or scope[name].__globals__ is scope
    ]


def _may_copy(item: object) -> bool:
    """Whether `item` may hold tensors, and has no state beyond its attributes."""
    kind = type(item)
    if kind.__new__ is not object.__new__ or hasattr(kind, "__del__"):
        return False
    fields = getattr(item, "__dict__", {})
    if "_is_snapshot" in fields or isinstance(item, torch.jit.ScriptModule):
        return False
    holds = any(isinstance(part, Tensor | Node | nn.Module) for part in (item, *fields.values()))
    return holds and not getattr(kind, "__slots__", ())
