"""An imaging problem with every term in the dual, and the metric that suits that form.

    minimise Σ hᵢ(Kᵢx),      with a dual step σᵢ for each term and the primal metric Σ σᵢSᵢ,

where `Sᵢ ⪰ Kᵢ*Kᵢ` is circulant. In those metrics the stacked operator has norm at most 1, whatever
the positive `σᵢ` are. So their values only decide the speed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import constant, flat, largest, norm, or_else, per_sample, ratio, summed
from torchpd._core.ranks import Ranks
from torchpd._core.tree import Node
from torchpd._engine.instance import Instance
from torchpd._engine.packing import Layout
from torchpd.functions._base import Function
from torchpd.functions._combinations import Shifted
from torchpd.functions._norms import L21, Huber
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._separable import blocks_of
from torchpd.operators._base import Identity, Operator
from torchpd.operators._block import Block, Row, Stack
from torchpd.operators._symbols import half_spectrum, symmetrised


class Kind(NamedTuple):
    """In its own units, a term's dual step is `first·(1 + growth·rise)`.

    The rise is a parabola in the iteration `k`, which starts as `k` does.
    """

    first: float
    growth: float
    tuned_by: int  # which factor of a `Tuning` it takes


# Stored parameters get their meaning from the constants below, so none may change. All are tuned,
# on CT, MRI and blurs. Short dual steps allow long primal ones, which fill in what the operator
# hides; longer ones then settle the edges, and shorter ones again what is barely seen.
SMOOTH_DATA = Kind(0.065, 0.02, 0)
LIKELIHOOD = Kind(0.2, 0.2, 0)  # such as Poisson's, whose curvature has no bound
KINKED_DATA = Kind(3.0, 0.06, 0)  # such as ‖Ax − y‖₁
PENALTY = Kind(0.9, 0.45, 1)
AUXILIARY = Kind(2.0, 0.45, 2)  # a penalty that leaves out the image, as TGV's second does
BOX = Kind(0.5, 0.45, 3)
DATA = SMOOTH_DATA, LIKELIHOOD, KINKED_DATA
BESIDE_LIKELIHOOD = 0.35  # a factor on the steps of the penalties and the box
WEAKEST_PENALTY = 1e-5  # of the data's force: a smaller weight gets the steps of this one
METRIC_FLOOR = 1e-6  # of the metric's peak, for frequencies that no term sees


class Tuning(NamedTuple):
    """What a layer learns of the metric. Any positive values are safe."""

    steps: Tensor  # (4,): a factor on each kind's dual step
    growth: Tensor  # (4,): a factor on its growth
    excess: Tensor  # (n,): the share that is added to the metric, over frequencies or over rows


class DualTerm(Node):
    """`function(Σ operators[j](xⱼ))`, where None stands for zero.

    Its dual step is `step + growth·rise`, times the method's `σ`. `symbols[j]`
    is its share of block `j`'s metric for a step of 1.
    """

    batch_fields = ("step", "growth", "symbols")
    step: Tensor
    growth: Tensor
    symbols: tuple[Tensor | None, ...]
    ranks: Ranks | None = None  # if each of them holds its own part of the dual

    def __init__(self, function: Function, operators: Sequence[Operator | None]) -> None:
        self.function, self.operators = function, tuple(operators)

    def __call__(self, x: Sequence[Tensor]) -> Tensor:
        return summed([K(v) for K, v in zip(self.operators, x, strict=True) if K is not None])

    @property
    def measures(self) -> bool:
        """Whether it sees the image through an operator."""
        return self.operators[0] is not None and type(self.operators[0]) is not Identity

    def like(self, x: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.operators, x, strict=True)
        return next(K.output_like(v) for K, v in pairs if K is not None)

    def for_dual(self, step: Tensor, y: Tensor) -> Tensor:
        """A `step` `(B,)`, ready to act on this term's dual `y`."""
        return per_sample(step if self.ranks is None else self.ranks.shared(step), y)


class Splitting(Node):
    """The `terms`, of which the first `stated` make up the problem's own `h`.

    `σ = unit` is the method's natural dual step, and `primal` and `dual` are the problem's layouts.
    """

    batch_fields = ("unit",)

    def __init__(
        self, terms: Sequence[DualTerm], stated: int, unit: Tensor, primal: Layout, dual: Layout
    ) -> None:
        self.terms, self.stated, self.unit = tuple(terms), stated, unit
        self.primal, self.dual = primal, dual

    def adjoint(self, y: Sequence[Tensor]) -> list[Tensor]:
        """`Σ Kᵢ*yᵢ`, for each block of `x`."""
        columns = zip(*(term.operators for term in self.terms), strict=True)
        return [
            summed([K.adjoint(v) for K, v in zip(column, y, strict=True) if K is not None])
            for column in columns
        ]


def blocks(layout: Layout, packed: Tensor) -> tuple[Tensor, ...]:
    return layout.blocks(packed) if layout.shapes else (packed,)


def splitting(instance: Instance, tuning: Tuning | None = None) -> Splitting | None:
    """For images with a data term through an operator and a local penalty; otherwise None."""
    primal, dual = instance.layouts
    if any(layout.is_single and layout.shapes for layout in (primal, dual)) or primal.scales:
        return None
    x = blocks(primal, instance.x)
    if any(block.ndim < 3 or block.numel() == 0 for block in x):
        return None
    if (found := _dual_terms(instance, len(x))) is None:
        return None
    terms, stated = found
    likes = [term.like(x) for term in terms]
    kinds = [kind for kind in map(kind_of, terms, likes) if kind is not None]
    if len(kinds) < len(terms) or PENALTY not in kinds or BOX in kinds[:stated]:
        return None
    # A data term on the image itself is well conditioned, and scalar steps are then faster.
    data = [term for term, kind in zip(terms, kinds, strict=True) if kind in DATA]
    if not data or not all(term.measures for term in data):
        return None

    for term in terms:
        term.symbols = _symbols(term, x, tuning)
    steps = _dual_steps(terms, kinds, likes, x)
    unit = steps[kinds.index(PENALTY)]
    for term, kind, step in zip(terms, kinds, steps, strict=True):
        first, growth = step / unit, constant(kind.growth, unit)
        if tuning is not None:
            first = first * tuning.steps[kind.tuned_by]
            growth = growth * tuning.growth[kind.tuned_by]
        term.step, term.growth = first, first * growth
    return Splitting(terms, stated, unit, primal, dual)


def _dual_terms(instance: Instance, count: int) -> tuple[list[DualTerm], int] | None:
    """The terms of `h`, then those of `f` and `g`; and how many the first are."""
    problem = instance.unpacked
    K, functions = problem.K, blocks_of(problem.h) or (problem.h,)
    rows: Any = K.rows if isinstance(K, Block) and type(K) in (Block, Row, Stack) else [[K]]
    has_blocks = len(rows) == len(functions) == len(instance.layouts[1].shapes or (1,))
    if problem.l is not None or problem.h._is_zero or not has_blocks or len(rows[0]) != count:
        return None
    terms = [DualTerm(function, row) for function, row in zip(functions, rows, strict=True)]
    for whole in (problem.f, problem.g):
        if whole is None or whole._is_zero:
            continue
        if len(functions := blocks_of(whole) or (whole,)) != count:
            return None
        for j, function in enumerate(functions):
            operator: Operator = Identity()
            if type(function) is SquaredL2 and function.operator is not None:
                operator = function.operator
                function = function._replace(operator=None, _pulled_back=None)
            if not function._is_zero:
                terms.append(
                    DualTerm(function, [operator if i == j else None for i in range(count)])
                )
    return terms, len(rows)


def kind_of(term: DualTerm, like: Tensor) -> Kind | None:
    """None for a term whose step cannot be told from its data."""
    function = term.function
    if function.as_box() is not None and function.as_equality() is None:
        return BOX
    if not (function.has_prox() and (function.is_entrywise or type(function) in (L21, Huber))):
        return None
    point, slope = function.typical_sizes(like)
    if slope is None:
        return None
    if point is None:
        return AUXILIARY if term.operators[0] is None else PENALTY
    if sum(K is not None for K in term.operators) > 1:
        return None
    if function.is_smooth():
        return SMOOTH_DATA
    return KINKED_DATA if isinstance(function, Shifted) else LIKELIHOOD


def _symbols(
    term: DualTerm, x: Sequence[Tensor], tuning: Tuning | None
) -> tuple[Tensor | None, ...]:
    # By Cauchy–Schwarz, ‖Σ Kⱼxⱼ‖² ≤ m·Σ ‖Kⱼxⱼ‖² for m summands.
    summands = sum(K is not None for K in term.operators)

    def of(K: Operator, block: Tensor) -> Tensor:
        symbol = summands * K.normal_symbol(block)
        symbol = half_spectrum(symbol if block.is_complex() else symmetrised(symbol), block)
        return symbol + per_sample(METRIC_FLOOR * or_else(largest(symbol), 1), symbol)

    symbols = [None if K is None else of(K, v) for K, v in zip(term.operators, x, strict=True)]
    if tuning is not None and symbols[0] is not None:
        symbols[0] = symbols[0] * (1 + _over_frequency(tuning.excess, x[0]))
    return tuple(symbols)


def _over_frequency(values: Tensor, x: Tensor) -> Tensor:
    """A `half_spectrum` that interpolates `values` from the lowest frequency to the highest."""
    sines = []
    for axis, n in enumerate(x.shape[2:], 2):
        angles = torch.arange(n, dtype=values.dtype, device=x.device) * (torch.pi / n)
        sines.append(angles.sin().reshape(*(1,) * axis, n, *(1,) * (x.ndim - 1 - axis)))
    mean = summed([half_spectrum(sine, x).square() for sine in sines]) / len(sines)
    return interpolated(values, mean**0.25)


def interpolated(values: Tensor, places: Tensor) -> Tensor:
    """Linearly between `values`, which are spaced evenly over [0, 1]."""
    position = (len(values) - 1) * places
    return summed([v * (1 - (position - k).abs()).relu() for k, v in enumerate(values.unbind())])


def _dual_steps(
    terms: Sequence[DualTerm], kinds: Sequence[Kind], likes: Sequence[Tensor], x: Sequence[Tensor]
) -> list[Tensor]:
    """For each term, its slope over the size of its argument, times the constant of its kind."""
    image, steps = x[0], {}
    size = stiffness = image.real.new_zeros(image.shape[0])
    for i, (term, like) in enumerate(zip(terms, likes, strict=True)):
        if kinds[i] in DATA:
            curvature, gain, explained = _measured(term, like, image)
            steps[i] = curvature
            size, stiffness = size.maximum(explained), stiffness + curvature * gain
    size, stiffness = or_else(size, 1), or_else(stiffness, 1)
    firmest = torch.zeros_like(size)  # of the penalties' steps, as an identity would need them
    for i, (term, like) in enumerate(zip(terms, likes, strict=True)):
        if kinds[i] in (PENALTY, AUXILIARY):
            # The unit is the norm of an image's gradient.
            symbol = next(symbol for symbol in term.symbols if symbol is not None)
            length = (largest(symbol) / 8).sqrt()
            slope = term.function.typical_sizes(like).slope
            assert slope is not None
            pull = (flat(slope.abs()).mean(1) * length / size).maximum(WEAKEST_PENALTY * stiffness)
            pull = pull * BESIDE_LIKELIHOOD if LIKELIHOOD in kinds else pull
            steps[i], firmest = pull / length**2, firmest.maximum(pull)
    return [kind.first * steps.get(i, firmest) for i, kind in enumerate(kinds)]


def _measured(term: DualTerm, like: Tensor, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a data term, each `(B,)`: its curvature, the squared gain of its operator on the data's
    back-projection, and the root mean square of an image that would give such data."""
    function, K = term.function, term.operators[0]
    point, slope = (v.expand_as(like) for v in function.typical_sizes(like) if v is not None)
    usual = function.lipschitz(like).reshape(-1) if function.is_smooth() else 0.0
    curvature = or_else(or_else(ratio(_length(slope), _length(point)), usual), 1)
    assert K is not None
    back = K.adjoint((point * (slope != 0)).to(like.dtype))
    length = _length(back)
    gain = _length(K(ratio(back, per_sample(length, back)))).square()
    return curvature, gain, ratio(length, gain) / flat(image).shape[1] ** 0.5


def _length(v: Tensor) -> Tensor:
    """PyTorch's norm of a complex tensor takes ten times as long."""
    return norm(torch.view_as_real(v.resolve_conj()) if v.is_complex() else v)
