"""The base of functions, operators and problems: modules that hold a problem's tensors."""

import inspect
from abc import ABCMeta
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchpd._core.batch import finite_part, nonfinite, surely_finite, total
from torchpd._core.tracing import cheap_to_read, plain
from torchpd._core.tree import Node, Root, members

_BOOKKEEPING = frozenset(vars(nn.Module()))
_TUPLES = "members"  # the submodule that shows a model the terms in a term's tuples


class _TermType(ABCMeta):
    """Admits two kinds of subclass that a plain module would not."""

    def __new__(cls, name: str, bases: tuple[type, ...], *rest: Any, **options: Any) -> Any:
        # `class Own(nn.Module, Operator)` would have no order, since an operator is a module.
        if any(isinstance(base, _TermType) for base in bases):
            bases = tuple(base for base in bases if base is not nn.Module)
        return super().__new__(cls, name, bases, *rest, **options)

    def __setattr__(cls, name: str, value: Any) -> None:
        # A dataclass takes away the hash, by which a model tells its modules apart.
        super().__setattr__(name, object.__hash__ if name == "__hash__" else value)


class Term(Node, nn.Module, metaclass=_TermType):
    """A module whose Parameters are trained, saved and moved by a model that holds it.

    Unlike other modules, it is set up when first needed, so a subclass may be a dataclass or leave
    out `super().__init__()`. The copies that a solve makes wait until they are used as modules.
    """

    call_super_init = True
    _allows_infinity = _is_internal = False
    # Fields that may hold a sparse `(B, m, n)`. It cannot be indexed, so `batch_fields` omits it.
    _sparse_batches: ClassVar[tuple[str, ...]] = ()
    # For each hook, the methods that it is a shortcut for. A subclass that overrides one of them,
    # but not the hook, gets the hook of the class that has this table.
    _shortcuts: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if torch.compiler.is_compiling():
            super().__init__(*arguments, **options)
            return
        earlier = dict(self._fields())
        super().__init__(*arguments, **options)  # which forgets the Parameters assigned so far
        self._register(earlier | self._fields())

    # The arguments are for a subclass's other bases, such as `nn.Conv2d`. A term takes none.
    __init__.__signature__ = inspect.signature(lambda self: None)  # type: ignore[attr-defined]

    def __post_init__(self, *_: Any) -> None:
        """A frozen dataclass assigns its fields without `__setattr__`."""
        if not torch.compiler.is_compiling():
            self._set_up()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__hash__ is None:
            cls.__hash__ = object.__hash__
        for root in cls.__mro__[1:]:
            for hook, sources in vars(root).get("_shortcuts", {}).items():
                owner = next(base for base in cls.__mro__ if hook in vars(base))
                if owner is not root and any(_outdates(cls, owner, root, s) for s in sources):
                    setattr(cls, hook, cls._fallback(hook, getattr(root, hook)))

    @classmethod
    def _fallback(cls, hook: str, general: Any) -> Any:
        return general

    def precomputed(self) -> Self:
        """This fitted term, with whatever it would otherwise recompute in every iteration."""
        return self

    def __repr__(self) -> str:
        fields = (f"{k}={_brief(v)}" for k, v in self._fields().items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(fields)})"

    def __getattr__(self, name: str) -> Any:
        if name in _BOOKKEEPING and "_modules" not in self.__dict__:
            self._set_up()
            return self.__dict__[name]
        return nn.Module.__getattr__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # The compiler sets up its stand-in for a new module, but not the module itself.
        if torch.compiler.is_compiling() or (self._is_internal and "_modules" not in self.__dict__):
            object.__setattr__(self, name, value)
            return
        # Left until later, the set-up would make `torch.compile` start afresh for each new term.
        self._set_up()
        if name in self._buffers or isinstance(value, nn.Buffer):
            super().__setattr__(name, value)
        else:  # a module would refuse a plain value in the place of a Parameter
            object.__setattr__(self, name, value)
            if name in self.__dict__:  # or else a property has stored it
                self._register({name: value})

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self._fields())
        return copy

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def register_buffer(self, *arguments: Any, **options: Any) -> None:
        self._set_up()
        super().register_buffer(*arguments, **options)

    def register_parameter(self, *arguments: Any, **options: Any) -> None:
        self._set_up()
        super().register_parameter(*arguments, **options)

    def train(self, mode: bool = True) -> Self:
        for child in self.children():
            child.train(mode)
        self.__dict__["training"] = mode
        return self

    def _set_up(self) -> None:
        if "_modules" not in self.__dict__:
            fields = dict(self.__dict__)
            self.__dict__.update(vars(nn.Module()) | fields)
            self._register(fields)

    def _register(self, fields: dict[str, Any]) -> None:
        """Put the Parameters and modules among `fields` where a model looks for them."""
        own = self.__dict__
        # The terms in tuples stay last, for the order of the parameters.
        has_tuples = self._modules.pop(_TUPLES, None) is not None
        for name, value in fields.items():
            has_tuples = has_tuples or type(value) is tuple
            for kind, registry in ((nn.Parameter, "_parameters"), (nn.Module, "_modules")):
                if isinstance(value, kind):
                    own[registry][name] = value
                    if not hasattr(type(self), name):  # a dataclass's default would hide it
                        own.pop(name, None)
                elif name in own:
                    own[registry].pop(name, None)
        if has_tuples and (held := members(v for v in own.values() if type(v) is tuple)):
            self._modules[_TUPLES] = nn.ModuleList(t for t in held if isinstance(t, Term))

    def _fields(self) -> dict[str, Any]:
        own = self.__dict__
        if "_modules" not in own:
            return own
        fields = {**own["_parameters"], **own["_buffers"], **own["_modules"], **own}
        return {k: v for k, v in fields.items() if k not in _BOOKKEEPING and k != _TUPLES}

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        # A model that was stored while terms were no modules has none of their keys.
        if prefix and not any(key.startswith(prefix) for key in state):
            state.update(self.state_dict(prefix=prefix, keep_vars=True))
        super()._load_from_state_dict(state, prefix, *rest)


def _outdates(cls: type, owner: type, root: type, source: str) -> bool:
    """Whether `cls` replaces the method `source` on which a hook of `owner` rests."""
    theirs = getattr(owner, source, None)
    return theirs is not getattr(root, source, None) and getattr(cls, source) is not theirs


def set_up(node: Node) -> None:
    """Make every term in `node` a whole module."""
    for part in list(node._parts()):
        if isinstance(part, Term):
            part._set_up()


def prepared(node: Root) -> Root:
    """`node` with all its terms precomputed."""
    return node._rebuilt(lambda part: part.precomputed() if isinstance(part, Term) else part)


def scrubbed(node: Root, spoilt: Tensor) -> tuple[Root, Tensor]:
    """Zero the non-finite entries, and add their samples to the mask `spoilt`.

    Otherwise `0 · NaN` would reach the gradient of whatever the batch shares.
    """
    masks = []

    def scrub(term: Any) -> Node:
        clean = {}
        for name in term.batch_fields or ():
            value = getattr(term, name)
            if not isinstance(value, Tensor) or surely_finite(value):
                continue
            if isinstance(term, Term) and term._allows_infinity:
                masks.append(total(value.isnan()) > 0)
                clean[name] = torch.where(value.isnan(), 0, value)
            else:
                masks.append(nonfinite(value))
                clean[name] = finite_part(value)
        for name in term._sparse_batches if isinstance(term, Term) else ():
            value = getattr(term, name)
            if value.layout != torch.strided and value.ndim == 3 and plain(value):
                clean[name], mask = _finite_sparse(value)
                masks.append(mask)
        return term._replace(**clean)

    node = node._rebuilt(scrub)
    for mask in masks:
        spoilt = spoilt | mask
    return node, spoilt


def _finite_sparse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """A sparse batch with zeros for its non-finite entries, and the samples that had any."""
    matrices = matrices.to_sparse_coo().coalesce()
    index, values = matrices.indices(), matrices.values()
    counts = index.new_zeros(len(matrices)).index_add(0, index[0], (~values.isfinite()).long())
    if cheap_to_read(values) and not counts.any():
        return matrices, counts > 0
    clean = torch.sparse_coo_tensor(
        index, finite_part(values), matrices.shape, device=values.device, check_invariants=False
    )
    return clean.coalesce(), counts > 0


def _brief(value: Any) -> str:
    return f"tensor{tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
