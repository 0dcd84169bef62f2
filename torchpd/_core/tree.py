"""Trees of tensors: nodes, and the tuples, lists and dictionaries inside them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchpd._core.batch import choose

Tree = TypeVar("Tree")
Root = TypeVar("Root", bound="Node")


class Node:
    """A holder of tensors and other nodes, which is changed by copying."""

    batch_fields: tuple[str, ...] | None = None
    """The fields whose first axis is 1 or the batch. With None, which says that this is unknown,
    a solve cannot drop the samples that have finished."""

    def _fields(self) -> dict[str, Any]:
        return self.__dict__

    def _replace(self, **changes: Any) -> Self:
        if not changes:
            return self
        fields = self._fields()
        if all(name in fields and _same(fields[name], new) for name, new in changes.items()):
            return self
        copy = object.__new__(type(self))
        for name, value in {**fields, **changes}.items():
            object.__setattr__(copy, name, value)
        return copy

    def _parts(self) -> Iterator["Node"]:
        """This node and every node inside it."""
        yield self
        for child in members(self._fields().values()):
            yield from child._parts()

    def _rebuilt(self, change: Callable[[Any], Any]) -> Self:
        """Apply `change` to every node, innermost first."""

        def visit(value: Any) -> Any:
            if isinstance(value, Node):
                return value._rebuilt(change)
            return tuple(visit(item) for item in value) if type(value) is tuple else value

        children = {
            name: visit(value)
            for name, value in self._fields().items()
            if isinstance(value, Node) or (type(value) is tuple and members(value))
        }
        changed: Self = change(self._replace(**children))
        return changed


def _same(first: object, second: object) -> bool:
    """`first is second`, which `torch.compile` cannot ask of tuples."""
    if type(first) is tuple and type(second) is tuple:
        return len(first) == len(second) and all(map(_same, first, second))
    return first is second


def members(values: Iterable[object]) -> list[Node]:
    """The nodes among `values`, and in their tuples."""
    found = []
    for value in values:
        if isinstance(value, Node):
            found.append(value)
        elif type(value) is tuple:
            found.extend(members(value))
    return found


def selected(root: Root, samples: Tensor) -> Root | None:
    """`root` for the `samples` alone, or None if a part of it hides its batch axis."""
    if any(part.batch_fields is None for part in root._parts()):
        return None
    done: dict[int, Any] = {}  # so that what was shared stays shared

    def once(change: Callable[[Any], Any], value: Any) -> Any:
        if id(value) not in done:
            done[id(value)] = change(value)
        return done[id(value)]

    def narrow(tensor: Tensor) -> Tensor:
        return once(lambda t: t[samples], tensor) if len(tensor) > 1 else tensor

    def visit(value: Any) -> Any:
        if type(value) is tuple and members(value):
            return tuple(map(visit, value))
        return once(select, value) if isinstance(value, Node) else value

    def select(node: Node) -> Node:
        batched = node.batch_fields or ()
        fields = node._fields().items()
        return node._replace(
            **{k: map_tensors(narrow, v) if k in batched else visit(v) for k, v in fields}
        )

    return visit(root)


def subset(root: Root, samples: Tensor) -> Root:
    """`selected`, for a tree whose parts are all known to state their batch axes."""
    part = selected(root, samples)
    assert part is not None
    return part


def map_tensors(change: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """Apply `change` to each tensor in `tree`."""
    mapped: Any = tree
    if isinstance(tree, Tensor):
        mapped = change(tree)
    elif isinstance(tree, Node):
        fields = tree._fields().items()
        mapped = tree._replace(**{k: map_tensors(change, v) for k, v in fields if v is not None})
    elif type(tree) is dict:
        items = {key: map_tensors(change, value) for key, value in mapped.items()}
        if any(new is not mapped[key] for key, new in items.items()):
            mapped = items
    elif isinstance(tree, tuple | list):
        values = [map_tensors(change, item) for item in tree]
        if not all(map(_same, values, tree)):
            mapped = type(mapped)(*values) if hasattr(tree, "_fields") else type(mapped)(values)
    return mapped


def leaves(tree: object) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def needs_gradient(tree: object) -> bool:
    """Whether autograd would record what is computed from `tree`."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in leaves(tree))


def filled(tree: Tree, tensors: Iterable[Tensor]) -> Tree:
    """`tree` with `tensors` for its leaves."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)


def merged(combine: Callable[[Tensor, Tensor], Tensor], first: Tree, second: Tree) -> Tree:
    """Combine the matching tensors of two trees of one shape."""
    one: Any = first
    other: Any = second
    if type(one) is dict:
        one = {key: merged(combine, value, other[key]) for key, value in one.items()}
        return one
    return filled(first, map(combine, leaves(first), leaves(second)))


def choose_tree(condition: Tensor, chosen: Tree, other: Tree) -> Tree:
    """`chosen` for the samples where `condition` `(B,)` holds, and `other` for the rest."""
    return merged(lambda first, second: choose(condition, first, second), chosen, other)
