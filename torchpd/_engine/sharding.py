"""States a problem with `Sharded` operators as the whole one, which every rank then solves."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchpd._core.batch import Variable, as_tuple
from torchpd._core.ranks import ranks_of
from torchpd._core.tree import Node, map_tensors
from torchpd._problem import Terms
from torchpd.functions._base import Function
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._separable import blocks_of
from torchpd.operators._base import Operator
from torchpd.operators._shard import Shard
from torchpd.operators._sharded import gathered, gathered_rows, own_part, shared_part

if TYPE_CHECKING:
    from torchpd._engine.splitting import DualTerm, Splitting

DIFFERENT = (
    "with a Sharded operator, the ranks may differ only in their measurements and in what varies "
    "along their views or coils. The start, the other terms and a layer's parameters must be the "
    "same on all: seed them alike, or load one checkpoint"
)


def whole_problem(terms: Terms, output: Variable, x: Variable) -> tuple[Terms, Variable]:
    """For fitted `terms` and a tensor like `Kx`, those of all ranks together."""
    if ranks_of(terms) is None:
        return terms, output
    terms = terms._rebuilt(_least_squares)
    K, shards = gathered_rows(terms.K)
    if any(shards):
        blocks = as_tuple(output)
        h, l = (f and _on_rows(f, shards, blocks) for f in (terms.h, terms.l))
        likes = [s.like(block) if s else block for s, block in zip(shards, blocks, strict=True)]
        terms, output = (
            terms._replace(K=K, h=h, l=l),
            tuple(likes) if blocks is output else likes[0],
        )
    check_shared(terms, (shared_part(terms), x))
    return terms, output


def check_shared(problem: object, tensors: object) -> None:
    """If the `problem` is sharded, all ranks must have the same `tensors`."""
    if (ranks := ranks_of(problem)) is not None:
        ranks.check_same(tensors, DIFFERENT)


def with_own_duals(split: "Splitting") -> "Splitting":
    """Each rank keeps its own part of the duals of least squares, which spares sending them."""
    moved = map(_with_own_dual, split.terms[split.stated :])
    return split._replace(terms=(*split.terms[: split.stated], *moved))


def _with_own_dual(term: "DualTerm") -> "DualTerm":
    operator, shard = own_part(term.operators[0])
    if shard is None or type(term.function) is not SquaredL2:
        return term
    own = term.function._replace(operator=term.operators[0])._on_this_rank()[0]
    operators = operator, *term.operators[1:]
    return term._replace(
        function=own._replace(operator=None), operators=operators, ranks=shard.ranks
    )


def _least_squares(f: Node) -> Node:
    if type(f) is not SquaredL2:
        return f
    operator, shard = gathered(f.operator)
    if shard is None:
        return f
    assert isinstance(f.target, Tensor) and isinstance(f.weight, Tensor) and f._output_shape
    own = f.target.new_zeros(()).expand(f._output_shape)
    target, weight = shard.widened(f.target), shard.widened(f.weight)
    shape = tuple(shard.like(own).shape)
    return f._replace(operator=operator, target=target, weight=weight, _output_shape=shape)


def _on_rows(f: Function, shards: list[Shard | None], blocks: tuple[Tensor, ...]) -> Function:
    if functions := blocks_of(f):
        triples = zip(functions, shards, blocks, strict=True)
        return f._replace(
            functions=tuple(_on_rows(g, [s], (b,)) if s else g for g, s, b in triples)
        )
    (shard, *others), parts = shards, list(f._parts())
    is_known = not any(isinstance(p, Operator) or p.batch_fields is None for p in parts)
    if shard is None or others or not is_known or not (f.is_entrywise or shard.shape is None):
        raise TypeError(
            f"{type(f).__name__} cannot act on the output of this Sharded operator: it must be a "
            "sum over entries, and list its tensors in batch_fields"
        )
    return map_tensors(lambda t: shard.widened(t) if t.ndim == blocks[0].ndim else t, f)
