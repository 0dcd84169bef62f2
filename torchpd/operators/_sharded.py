"""An operator whose measurements are spread over the ranks of torch.distributed.

A solve turns each `Sharded` into a `Gathered`, which is the whole operator on every rank. So all
that looks at the data, such as steps, residuals and noise levels, sees what one process would. Only
the iterations on least squares go back to each rank's `own_part`.
"""

import math
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchpd._core.batch import Scalar, safe_sqrt, squared, working_precision
from torchpd._core.checks import as_weight, check_sign, check_tensor
from torchpd._core.ranks import Ranks, ranks_of
from torchpd._core.term import scrubbed
from torchpd._core.tracing import untraced
from torchpd._core.tree import Node, map_tensors
from torchpd.operators._base import Composition, Multiple, Operator, RealInput
from torchpd.operators._block import Block
from torchpd.operators._bounded import Bounded
from torchpd.operators._cone_beam import ConeBeam
from torchpd.operators._custom import LinearMap, as_operator
from torchpd.operators._fourier import MRI
from torchpd.operators._radon import Radon
from torchpd.operators._sampling import Mask
from torchpd.operators._scanner import Scanner, _Store
from torchpd.operators._shard import Shard
from torchpd.operators._symbols import probed_symbol

MISPLACED = (
    "a Sharded operator must give a single tensor, on which only a Mask may act, as in "
    "Mask(m) @ Sharded(A) @ B. That can be a layer's operator, that of SquaredL2, or a row of K"
)


class Sharded(Operator):
    """This rank's views or coils, in a scan that is spread over the ranks of torch.distributed.

    It maps an image `(B, ...)`, which is the same on every rank, to this rank's measurements. Its
    adjoint is the sum `Σᵣ Kᵣ*yᵣ` over the ranks. Every rank must make the same calls. Each passes
    its own measurements to a layer or to `solve`, and gets the result and the gradients that one
    process would get from the whole scan.

    Args:
        operator: This rank's part. A `Radon` or `ConeBeam` with some of the angles, or an `MRI`
            with some of the coils, stands for the one that has them all. Any other operator stands
            for the `Stack` of all ranks' operators.
        group: The process group; by default all ranks.
        indices: Where this rank's views or coils lie in the whole scan. Estimates of noise depend
            on that order. By default it is the order of the ranks, or that of the angles if those
            increase on every rank.
        timeout: A rank that is silent for this many seconds raises `NodeFailure` on the others.
    """

    batch_fields = ("_marks",)
    _marks: Tensor | None = None  # NaN for the samples whose operator is not finite on some rank
    _output_shape: tuple[int, ...] | None = None

    def __init__(
        self,
        operator: object,
        group: dist.ProcessGroup | None = None,
        *,
        indices: Sequence[int] | Tensor | None = None,
        timeout: float = 60.0,
    ) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group() first, under torchrun")
        if dist.get_rank(group) < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group that Sharded was given")
        self.operator = as_operator("operator", operator)
        if ranks_of(self.operator) is not None:
            raise ValueError("operator is sharded already")
        self._field = _split_field(self.operator)
        if indices is not None and self._field is None:
            raise ValueError("indices are for the views of a CT scanner, or the coils of an MRI")
        self._indices = None if indices is None else torch.as_tensor(indices).long().tolist()
        self._ranks = Ranks(group, float(check_sign("timeout", timeout, positive=True)))
        self._store = _Store()  # for the tables of the whole scanner

    def __call__(self, x: Tensor) -> Tensor:
        untraced(_refuse_inside_linear_map)
        y = self._local()(self._ranks.shared(x))
        if not isinstance(y, Tensor):
            raise TypeError(MISPLACED)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        return self._ranks.total(self._local().adjoint(y))

    def fitted_to(self, x: Tensor) -> Self:
        operator = self.operator.fitted_to(x)
        if not isinstance(output := operator.output_like(x), Tensor):
            raise TypeError(MISPLACED)
        fitted = self._replace(operator=operator, _output_shape=tuple(output.shape[1:]))
        if self._field is not None:  # the whole scanner shows them
            return fitted
        spoilt = scrubbed(operator, x.new_zeros(len(x), dtype=torch.bool))[1]
        return fitted._replace(_marks=self._ranks.total(torch.where(spoilt, torch.nan, 0.0)))

    def output_like(self, x: Tensor) -> Tensor:
        return self.operator.output_like(x)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.fitted_to(x)._gathered().norm_bound(x)

    def normal_symbol(self, x: Tensor) -> Tensor:
        return self.fitted_to(x)._gathered().normal_symbol(x)

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        whole = self._gathered(y)
        return whole.approximate_inverse(whole.shard.gathered(y))

    def has_resolvent(self) -> bool:
        return self._field == "angles" and self._gathered().has_resolvent()

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.fitted_to(b)._gathered().resolvent(b, c)

    def _local(self) -> Operator:
        """`operator`, with the tensors that all ranks' scanners have in common marked as shared."""
        K = self.operator
        if self._field == "angles" and isinstance(K.centre, Tensor):
            return K._replace(centre=self._ranks.shared(K.centre))
        if self._field == "coils" and K.sampling.outer.mask.requires_grad:
            return K._replace(sampling=map_tensors(self._ranks.shared, K.sampling), _factors=None)
        return K

    def _gathered(self, y: Tensor | None = None) -> "Gathered":
        """The whole operator, for one that is fitted or for its measurements `y`."""
        if self._field is None:
            shape = self._output_shape if y is None else tuple(y.shape[1:])
            assert shape is not None
            return Gathered(self, Shard(self._ranks, 1, math.prod(shape), shape=shape))
        indices = None if self._indices is None else torch.tensor(self._indices, device="cpu")
        whole = self._all_views(indices) if self._field == "angles" else self._all_coils(indices)
        name = type(self.operator).__name__
        self._ranks.check_same(
            whole.scanner,
            f"the ranks' {name} operators must differ in their {self._field} alone; to join "
            "unrelated operators, use Sharded(Stack(operator))",
            repr(whole.scanner),
        )
        return whole

    def _all_views(self, indices: Tensor | None) -> "GatheredScan":
        K = self.operator
        # On the CPU a geometry is known by its values, and so its bounds are found only once.
        angles = K.angles.cpu()
        shard = Shard(self._ranks, -len(K.size), angles.shape[-1], indices)
        first = angles.detach().reshape(-1, shard.count)[0]
        if all(self._ranks.listed(indices is None and bool((first.diff() >= 0).all()))):
            shard.indices = shard.gathered(first, 0).argsort(stable=True).argsort()[shard.indices]
        scanner = K._replace(angles=shard.gathered(angles, -1), _store=self._store)
        return GatheredViews(self, shard, scanner)

    def _all_coils(self, indices: Tensor | None) -> "GatheredScan":
        """MRI's bounds need only the root of the coils' summed squares, which acts as one coil."""
        K = self.operator
        axis = int(K.coils.ndim > K.dimensions + 1)
        shard = Shard(self._ranks, 1, K.coils.shape[axis], indices)
        squares = self._ranks.total(squared(K.coils).sum(axis, keepdim=True))
        return GatheredScan(self, shard, K._replace(coils=safe_sqrt(squares), _factors=None))


class Gathered(Operator):
    """The `Stack` of all ranks' operators, as one vector. `own` is this rank's."""

    batch_fields = ()

    def __init__(self, own: Sharded, shard: Shard) -> None:
        self.own, self.shard = own, shard

    def __call__(self, x: Tensor) -> Tensor:
        return self.shard.gathered(self.own(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.own.adjoint(self.shard.own(y))

    def output_like(self, x: Tensor) -> Tensor:
        return self.shard.like(self.own.output_like(x))

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(own=self.own.fitted_to(x))

    def norm_bound(self, x: Tensor) -> Tensor:
        square = self.own.operator.norm_bound(x).square().expand(len(x))
        return safe_sqrt(self.shard.ranks.total(square))

    def normal_symbol(self, x: Tensor) -> Tensor:
        return probed_symbol(self.own, x)


class GatheredScan(Gathered):
    """Takes its bounds from a `scanner` that stands for the whole one."""

    def __init__(self, own: Sharded, shard: Shard, scanner: Operator) -> None:
        self.own, self.shard, self.scanner = own, shard, scanner

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(own=self.own.fitted_to(x), scanner=self.scanner.fitted_to(x))

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.scanner._replace(_sharded=self.own).norm_bound(x)

    def normal_symbol(self, x: Tensor) -> Tensor:
        return self.scanner._replace(_sharded=self.own).normal_symbol(x)


class GatheredViews(GatheredScan):
    """Its `scanner` has all the angles."""

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return self.scanner.approximate_inverse(y)

    def has_one_sign(self) -> bool:
        return True

    def has_resolvent(self) -> bool:
        return self.scanner.has_resolvent()

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.scanner.resolvent(b, c)  # there are few rays


def gathered(operator: Any, y: Tensor | None = None) -> tuple[Any, Shard | None]:
    """`operator` made whole if a `Sharded` gives its output, and where this rank's part lies.

    It must be fitted, unless its measurements `y` are given.
    """
    if isinstance(operator, Sharded):
        whole = untraced(operator._gathered, y)
        return whole, whole.shard
    if type(operator) is Composition and type(mask := operator.outer) is Mask:
        inner, shard = gathered(operator.inner, y)
        if shard is None:
            return operator, None
        values = (mask if y is None else mask.fitted_to(y)).mask
        assert isinstance(values, Tensor)
        return Mask(shard.widened(values)) @ inner, shard
    return _at_output(operator, lambda part: gathered(part, y))


def gathered_rows(K: Operator) -> tuple[Operator, list[Shard | None]]:
    """`K` made whole, and the shard of each block of its output."""
    if type(K) is RealInput:
        inner, shards = gathered_rows(K.operator)
        return K._replace(operator=inner), shards
    if not isinstance(K, Block):
        whole, shard = gathered(K)
        return whole, [shard]
    rows, shards = [], []
    for row in K.rows:
        # A sum of two blocks stays as it is, and is refused if one is sharded.
        is_single = sum(block is not None for block in row) == 1
        pairs = [gathered(block) if is_single else (block, None) for block in row]
        rows.append(tuple(block for block, _ in pairs))
        shards.append(next((shard for _, shard in pairs if shard), None))
    return K._replace(rows=tuple(rows)), shards


def own_part(operator: Any) -> tuple[Any, Shard | None]:
    """This rank's part of a `gathered` operator, unless a mask is in the way."""
    if isinstance(operator, Gathered):
        return operator.own, operator.shard
    return _at_output(operator, own_part)


def whole_scan(y: Any, operator: Any, **maps: Scalar | None) -> tuple[Any, ...]:
    """`y`, `operator` and the `maps`, which broadcast against `y`, for all ranks together."""
    if ranks_of(operator) is None:
        return y, operator, *maps.values()
    check_tensor("y", y, "(B, ...), this rank's measurements in one tensor")
    operator, shard = gathered(operator, y)
    shared_part(operator)
    if shard is None:  # it was whole already
        return y, operator, *maps.values()
    like = working_precision(y)
    widened = [
        shard.widened(as_weight(name, value, like)) if isinstance(value, Tensor) else value
        for name, value in maps.items()
    ]
    return shard.gathered(y), operator, *widened


def whole_operator(operator: Operator) -> Operator:
    """A fitted `operator`, for all ranks together."""
    if ranks_of(operator) is not None:
        shared_part(operator := gathered_rows(operator)[0])
    return operator


def shared_part(tree: Node) -> Node:
    """A whole problem or operator, without what each rank has of its own."""
    rest = tree._rebuilt(lambda K: K._replace(own=None) if isinstance(K, Gathered) else K)
    if ranks_of(rest) is not None:
        raise TypeError(MISPLACED)
    return rest


def _at_output(
    operator: Any, change: Callable[[Any], tuple[Any, Shard | None]]
) -> tuple[Any, Shard | None]:
    """Apply `change` to the part of `operator` that gives its output, if it has one."""
    if type(operator) not in (Bounded, Composition, Multiple, RealInput):
        return operator, None
    name = "outer" if type(operator) is Composition else "operator"
    part, shard = change(getattr(operator, name))
    return operator if shard is None else operator._replace(**{name: part}), shard


def _split_field(operator: Operator) -> str | None:
    """The field in which the ranks' scanners differ; None for any other operator."""
    if type(operator) in (Radon, ConeBeam):
        return "angles"
    if type(operator) is MRI and operator.coils is not None:
        return "coils"
    if not isinstance(operator, Block) and any(
        isinstance(part, Scanner | MRI) for part in operator._parts()
    ):
        warnings.warn(
            "Sharded cannot join this operator's views or coils into one scanner, so it takes the "
            "start and the steps of a Stack of the ranks' operators. Shard the scanner itself, as "
            "in Mask(m) @ Sharded(A) @ B, or say that you mean this with Sharded(Stack(operator))",
            stacklevel=3,
        )
    return None


def _refuse_inside_linear_map() -> None:
    """A solve cannot see into a function, and would take this rank's part for the whole."""
    if any(frame.f_code is LinearMap.__call__.__code__ for frame, _ in traceback.walk_stack(None)):
        raise TypeError(f"{MISPLACED}. It cannot be called inside a LinearMap")
