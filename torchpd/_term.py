"""The base of functions and operators: objects that hold the tensors which define a problem."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchpd._batch import nonfinite, total

Tree = TypeVar("Tree")


class Term:
    """An immutable holder of tensors and other terms.

    A solve works on a copy made in three passes: `_bind` fits the tensors to the variable,
    `_scrubbed` takes out non-finite samples, and `_prepared` caches what iterations reuse.
    """

    # The fields whose first axis, once bound, is 1 or the batch. None when that is unknown,
    # as for a user's closure: finished samples then cannot be dropped.
    _per_sample: tuple[str, ...] | None = None
    _allows_infinity = False

    def __repr__(self) -> str:
        fields = (f"{k}={_brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **fields: Any) -> Self:
        if all(name in vars(self) and vars(self)[name] is new for name, new in fields.items()):
            return self
        copy = object.__new__(type(self))
        for name, value in {**vars(self), **fields}.items():
            setattr(copy, name, value)
        return copy

    def _parts(self) -> Iterator["Term"]:
        """This term and every term inside it."""
        yield self
        for child in _members(tuple(vars(self).values())):
            yield from child._parts()

    def _rebuilt(self, change: Callable[[Any], Any]) -> Self:
        """Apply `change` to every term, innermost first."""

        def visit(value: Any) -> Any:
            if isinstance(value, Term):
                return value._rebuilt(change)
            if isinstance(value, tuple) and _members(value):
                return tuple(visit(item) for item in value)
            return value

        changed: Self = change(self._replace(**{k: visit(v) for k, v in vars(self).items()}))
        return changed

    def _sample_tensors(self) -> dict[str, Tensor]:
        fields = {name: getattr(self, name) for name in self._per_sample or ()}
        return {name: value for name, value in fields.items() if isinstance(value, Tensor)}

    def _cached(self) -> Self:
        """This term, with whatever it would otherwise recompute in every iteration."""
        return self

    def _prepared(self) -> Self:
        return self._rebuilt(lambda term: term._cached())

    def _selected(self, keep: Tensor) -> Self | None:
        """The term for the samples `keep`, or None if a part hides its batch axis."""
        if any(part._per_sample is None for part in self._parts()):
            return None

        def select(term: Term) -> Term:
            tensors = term._sample_tensors()
            return term._replace(**{k: v[keep] for k, v in tensors.items() if v.shape[0] > 1})

        return self._rebuilt(select)

    def _scrubbed(self, spoilt: Tensor) -> tuple[Self, Tensor]:
        """Zero the non-finite entries, and add their samples to the mask `spoilt`.

        Otherwise `0 · NaN` would reach the gradient of whatever the batch shares.
        """
        masks = [spoilt]

        def scrub(term: Term) -> Term:
            clean = {}
            for name, value in term._sample_tensors().items():
                if term._allows_infinity:
                    masks.append(total(value.isnan()) > 0)
                    clean[name] = torch.where(value.isnan(), 0, value)
                else:
                    masks.append(nonfinite(value))
                    clean[name] = finite_part(value)
            return term._replace(**clean)

        scrubbed = self._rebuilt(scrub)
        for mask in masks:
            spoilt = spoilt | mask
        return scrubbed, spoilt


def finite_part(x: Tensor) -> Tensor:
    return torch.where(x.isfinite(), x, 0) if x.is_complex() else x.nan_to_num(0.0, 0.0, 0.0)


def map_tensors(change: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """Apply `change` to each tensor in nested terms, tuples, lists and dictionaries."""
    mapped: Any = tree
    if isinstance(tree, Tensor):
        mapped = change(tree)
    elif isinstance(tree, Term):
        mapped = tree._replace(**map_tensors(change, vars(tree)))
    elif type(tree) is dict:
        mapped = {key: map_tensors(change, value) for key, value in mapped.items()}
    elif isinstance(tree, tuple | list) and type(tree) in (tuple, list):
        items = [map_tensors(change, item) for item in tree]
        if any(new is not old for new, old in zip(items, tree, strict=True)):
            mapped = type(tree)(items)
    return mapped


def _members(values: tuple[Any, ...]) -> list[Term]:
    found = []
    for value in values:
        if isinstance(value, Term):
            found.append(value)
        elif isinstance(value, tuple):
            found.extend(_members(value))
    return found


def _brief(value: Any) -> str:
    return f"tensor{tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
