"""A fit of vectors with its data term in the dual, and in diagonal metrics.

    minimise g(x) + h(Kx) + ½‖Ax − b‖²      becomes      g(Cx̃) + h̃(R·[K; A]·Cx̃),

where `C` scales the variables and `R` the rows. The norm of that operator is bounded afterwards, so
any positive scales are safe. A gradient step on the data term is limited by its largest curvature.
In the dual it has no such limit, and `g` keeps its prox, so a lasso's zeros stay exact.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpd._core.batch import norm, or_else, per_sample, ratio
from torchpd._core.tracing import plain
from torchpd._engine.divergence import has_unknown_prox
from torchpd._engine.instance import Instance
from torchpd._engine.packing import Layout, PackedFunction, PackedOperator
from torchpd._engine.programs.program import Program
from torchpd._engine.programs.scaling import equilibrated
from torchpd._engine.splitting import DATA, PENALTY, DualTerm, Kind, Tuning, interpolated, kind_of
from torchpd._problem import BoundProblem, Terms, bound
from torchpd.functions._base import Function
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._separable import SeparableSum
from torchpd.methods._metrics import Change, Scaling, by_entry
from torchpd.methods._steps import positive_norm
from torchpd.operators._base import Operator
from torchpd.operators._block import Stack
from torchpd.operators._entries import Entries
from torchpd.operators._matrix import stated_entries

# Tuned on lassos, and stored parameters get their meaning from it: the dual step of a smooth data
# term over its curvature. The best is about the root of the active columns' inverse condition.
DUAL_STEP = 0.1
# Tuned likewise: a penalty's dual step over its slope, for a variable of size 1; and how many times
# shorter or longer than the data's that step may be.
PENALTY_STEP, PENALTY_RANGE = 10.0, 1e3


def lift(instance: Instance, tuning: Tuning | None = None) -> BoundProblem | None:
    """Move `instance` into that form, and return its problem. None leaves it as it is."""
    if (terms := _dual_terms(instance)) is None:
        return None
    x, g = instance.x, instance.terms.g
    likes = [term.like([x]) for term in terms]
    kinds = [kind for kind in map(kind_of, terms, likes) if kind in (PENALTY, *DATA)]
    fits = all(like.ndim == 2 and like.dtype == x.dtype and like.numel() for like in likes)
    if not fits or len(kinds) < len(terms) or kinds[-1] not in DATA or not terms[-1].measures:
        return None

    stated_matrices = [stated_entries(K, x) for t in terms for K in t.operators if K is not None]
    matrices = [matrix for matrix in stated_matrices if matrix is not None]
    if len(matrices) < len(terms):  # unscaled, a small row could hide from the residual
        return None

    columns, rows, blocks = _scaled_blocks(terms, kinds, likes, matrices, g, x, tuning)
    curvature = _curvature(terms[-1].function, rows[-1], likes[-1])
    if len(terms) > 1 and kinds[0] is PENALTY:
        gain = _penalty_gain(terms, rows, likes, curvature)
        rows[0], blocks[0] = gain[:, None] * rows[0], blocks[0] * gain
    functions = [_on_rows(t.function, *pair) for t, *pair in zip(terms, rows, likes, strict=True)]
    primal, stated = by_entry(columns), instance.y.shape[1]
    g, x = primal.of(g, x), x / columns
    h, K, y = functions[0], blocks[0], torch.zeros_like(torch.cat(likes, 1))
    if len(terms) > 1:
        layout = Layout(tuple(likes))
        h = PackedFunction(SeparableSum(*functions), layout)
        K = PackedOperator(Stack(*blocks), Layout(x), layout)
    problem = bound(Terms(None, g, h, K, None), x, y)
    if terms[-1].function.is_smooth():
        problem = problem._replace(_rate=DUAL_STEP * curvature * positive_norm(problem) ** 2)

    first = rows[0][:, :stated]
    y = instance.y / first
    if instance.terms.f is not None:
        y = torch.cat([y, _data_dual(problem, functions[-1].gradient(blocks[-1](x)), x, y)], 1)
    dual = _FirstRows(first, y.shape[1])
    instance.rescale(Scaling(primal, Change(dual, dual)), (problem, x, y))
    return problem


def _dual_terms(instance: Instance) -> list[DualTerm] | None:
    """`h`, and then a least-squares `f`."""
    problem, x = instance.terms, instance.x
    if x.ndim != 2 or not x.numel() or problem.l is not None or instance.layouts[0].shapes:
        return None
    if has_unknown_prox(problem):  # a denoiser's fixed point would depend on the metric
        return None
    terms = [DualTerm(problem.h, [problem.K])] if instance.y.shape[1:] != (0,) else []
    if (f := problem.f) is None:
        return terms or None
    if type(f) is not SquaredL2 or f.operator is None:
        return None
    return [*terms, DualTerm(f._replace(operator=None, _pulled_back=None), [f.operator])]


def _scaled_blocks(
    terms: Sequence[DualTerm],
    kinds: Sequence[Kind],
    likes: Sequence[Tensor],
    matrices: Sequence[Entries],
    g: Function,
    x: Tensor,
    tuning: Tuning | None,
) -> tuple[Tensor, list[Tensor], list[Operator]]:
    """The scales of the variables, those of each term's rows, and the scaled operators.

    The data's matrix scales the variables, and then each row has length 1.
    """
    data = Program(Terms(None, g, terms[-1].function, matrices[-1], None), None, x)
    columns = equilibrated(data, x, likes[-1], reads=False)[1]
    scales, blocks = [], list[Operator]()
    for term, kind, like, matrix in zip(terms, kinds, likes, matrices, strict=True):
        rows = _learned_rows(tuning, kind, term.function, like)
        scales.append(rows / _row_lengths(matrix, columns, term.function))
        scaled = matrix.scaled(scales[-1], columns)
        blocks.append(scaled.ready() if plain(x) else scaled)
    return columns, scales, blocks


def _row_lengths(matrix: Entries, columns: Tensor, function: Function) -> Tensor:
    # In two steps, since the squares of the entries as they came may overflow.
    sums = or_else(matrix.absolute()(columns), 1)
    squares = matrix.scaled(1 / sums, columns).absolute(2)(torch.ones_like(columns))
    lengths = sums * or_else(squares, 1).sqrt()
    return lengths if function.is_entrywise else lengths.amax(1, True).expand_as(lengths)


def _learned_rows(tuning: Tuning | None, kind: Kind, function: Function, like: Tensor) -> Tensor:
    """The root of a factor on each row's dual step: its kind's, over a shape from first to last."""
    rows = torch.ones_like(like[:1].real)
    if tuning is None:
        return rows
    if function.is_entrywise:
        places = (rows.cumsum(1) - 0.5) / rows.shape[1]
        rows = rows / (1 + interpolated(tuning.excess, places))
    return (tuning.steps[kind.tuned_by] * rows).sqrt()


def _on_rows(function: Function, rows: Tensor, like: Tensor) -> Function:
    """`z ↦ function(z/rows)`."""
    if type(function) is not SquaredL2:
        return by_entry(rows).inverted().of(function, like)
    target, weight = function._fitted(like)
    return function._replace(target=rows * target, weight=weight / rows / rows)


def _curvature(data: Function, rows: Tensor, like: Tensor) -> Tensor:
    """Of smooth `data` in its scaled rows: their geometric mean `(1 or B,)`. Otherwise 1."""
    if not data.is_smooth():
        return rows.new_ones(1)
    own = data._fitted(like)[1] if type(data) is SquaredL2 else data.lipschitz(like).reshape(-1, 1)
    curvatures = own / rows / rows
    return (or_else(curvatures, 1).log().sum(1) / (curvatures > 0).sum(1).clamp(min=1)).exp()


def _penalty_gain(
    terms: Sequence[DualTerm], rows: Sequence[Tensor], likes: Sequence[Tensor], curvature: Tensor
) -> Tensor:
    """The root `(1 or B,)` of the penalty's dual step over the data's."""
    slope = terms[0].function.typical_sizes(likes[0]).slope
    target = terms[1].function.typical_sizes(likes[1]).point
    assert slope is not None and target is not None
    size = norm(rows[1] * target) / rows[1].shape[1] ** 0.5
    share = PENALTY_STEP * (slope / rows[0]).mean(1) / or_else(DUAL_STEP * curvature * size, 1)
    return share.clamp(1 / PENALTY_RANGE, PENALTY_RANGE).sqrt()


def _data_dual(problem: BoundProblem, gradient: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The data's `gradient` at a solution, and nearly zero far from one, where it would overshoot.

    It weighs the first moves of `x` from the gradient, and of the dual from zero.
    """
    assert problem._rate is not None
    tau = per_sample(1 / problem._rate, x)
    moved = norm(x - problem.g.prox(x - tau * problem.K.adjoint(torch.cat([y, gradient], 1)), tau))
    missed = DUAL_STEP * norm(gradient) * positive_norm(problem) / problem._rate
    return per_sample(ratio(missed, missed + moved).square(), gradient) * gradient


class _FirstRows(Operator):
    """Its adjoint takes the lifted dual of `length` entries to the stated one."""

    batch_fields = ("rows",)

    def __init__(self, rows: Tensor, length: int) -> None:
        self.rows, self.length = rows, length

    def __call__(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.rows * x, (0, self.length - x.shape[1]))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.rows * y[:, : self.rows.shape[1]]
