"""A problem on vectors whose operator has known entries, so that it can be scaled and factored."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant
from torchpd._core.devices import widest
from torchpd._core.tracing import cheap_to_read
from torchpd._engine.packing import Layout, PackedFunction
from torchpd._engine.programs.saddle_matrix import SaddlePattern
from torchpd._problem import Terms
from torchpd.functions._base import Function, QuadraticForm, Sizes, Zero
from torchpd.functions._combinations import Shifted, Substituted, sum_of_forms
from torchpd.functions._cone_product import ProductCone
from torchpd.functions._separable import SeparableSum
from torchpd.functions._sets import Box, Equals
from torchpd.methods._metrics import by_entry
from torchpd.operators._entries import Dense, Diagonal, Entries, wrapped
from torchpd.operators._matrix import probed, stated_entries

# Limits for a whole batch. All are tuned, to keep its working memory within a few GB.
MOST_DENSE = 1 << 27  # entries of its dense Newton systems
MOST_CONE_WORK = 1 << 32  # multiplications for its cones' Jacobians
MOST_FACTORED = 1 << 28  # entries of its samples' own metrics, or of their factors for polishing


class Objective(Function):
    """`½⟨x, Px⟩ + ⟨q, x⟩`, where `P` is symmetric or None, and `q` is `(B, n)`."""

    batch_fields, _is_internal = ("q",), True

    def __init__(self, P: Entries | None, q: Tensor) -> None:
        self.P, self.q, self._is_linear = P, q, P is None

    def gradient(self, x: Tensor) -> Tensor:
        return self.q if self.P is None else self.P(x) + self.q

    def lipschitz(self, x: Tensor) -> Tensor:
        return constant(0.0, x) if self.P is None else self.P.norm_bound()

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=self.q)


class Bounds(Box):
    """A `Box` that checks nothing: its bounds are `(1 or B, m)` already, and in order."""

    _is_internal = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper

    def fitted_to(self, x: Tensor) -> Self:
        return self


class Program(Terms):
    """`objective` is `f` if that is quadratic or absent, and `box` holds the bounds if `h` is one.

    Its tensors may be in a higher precision than `like`, in which the user's functions run.
    """

    batch_fields = ("box", "inverse", "stiffness")
    K: Entries
    precision = 0.0  # the relative rounding of the data, where a plan has set it
    inverse: Tensor | None = None  # of `P`, for direct solves
    stiffness: Pair | None = None  # without `P`: force over size, by row and by column
    # For the factors of a sparse program: with a step for each row, and a block for each cone.
    saddle: SaddlePattern | None = None
    cone_saddle: SaddlePattern | None = None

    def __init__(self, terms: Terms, objective: Objective | None, like: Tensor) -> None:
        super().__init__(terms.f, terms.g, terms.h, terms.K, None)
        self.objective, self.like = objective, like.new_empty(0)
        self.box = self.h.as_box()
        if not (self.K.shape[0] or like.is_complex()):
            self.box = (self.K.values.new_zeros(1, 0),) * 2

    @property
    def P(self) -> Entries | None:
        return None if self.objective is None else self.objective.P

    @property
    def is_dense(self) -> bool:
        return isinstance(self.K, Dense) and isinstance(self.P, Dense | None)

    @property
    def cones(self) -> tuple[ProductCone, Scalar] | None:
        """`h` as cones and their apex, unless it is a box."""
        return None if self.box is not None else self.h._as_cones()

    def has_factors(self, batch: int) -> bool:
        """Whether the optimality conditions, linearised, can be solved directly."""
        m, n = self.K.shape
        if self.box is not None:
            fits = batch * min(m, 2 * n) ** 2 <= max(MOST_FACTORED, 4 * self.K.values.numel())
            return (self.is_dense and fits) or self.saddle is not None
        if self.cones is None or not self.is_dense:
            return self.cone_saddle is not None
        return batch * (m + n) ** 2 <= MOST_DENSE and has_small_cones(self.cones[0], batch)

    def scaled(self, rows: Tensor, columns: Tensor, known: "Program | None" = None) -> "Program":
        """In the variables `x/columns` and `y/rows`.

        `known` is that program without gradients, and gives the matrices that need none.
        """
        S, R = by_entry(columns), by_entry(rows)
        f, objective = self.f, self.objective
        if objective is not None:
            P = objective.P and _scaled(objective.P, columns, columns, known.P if known else None)
            f = objective = Objective(P, columns * objective.q)
        elif self.f is not None:
            f = Substituted(self.f, *S, self.like)
        g = Substituted(self.g, *S, self.like) if self.has_g else self.g
        if (target := self.h.as_equality()) is not None:
            h: Function = Equals(rows * target)
        elif self.box is not None:
            h = Bounds(rows * self.box[0], rows * self.box[1])
        elif (cones := self.cones) is not None:
            h = Shifted(cones[0], rows * cones[1])
        else:
            h = Substituted(self.h, *R.inverted(), self.like)
        K = _scaled(self.K, rows, columns, known.K if known else None)
        program = Program(Terms(None if self.f is None else f, g, h, K, None), objective, self.like)
        return program._replace(
            saddle=self.saddle, cone_saddle=self.cone_saddle, precision=self.precision
        )

    def with_objective(self, **changes: Tensor | Entries) -> Self:
        assert self.objective is not None
        objective = self.objective._replace(**changes)
        return self._replace(f=objective, objective=objective)

    def with_cost(self, q: Tensor) -> Self:
        return self.with_objective(q=q)

    def with_matrices(self, change: Callable[[Entries], Entries]) -> Self:
        program = self._replace(K=change(self.K))
        return program if self.P is None else program.with_objective(P=change(self.P))

    def densified(self) -> Self:
        return self if self.is_dense else self.with_matrices(lambda matrix: Dense(matrix.dense()))

    def ready(self) -> Self:
        return self.with_matrices(lambda matrix: matrix.ready())

    def with_g_as_rows(self, x: Tensor, y: Tensor) -> "Program":
        """`g(x) + h(Kx)` as one function of `(Kx, x)`, for a dense `K`."""
        K = self.K.dense()
        identity = torch.eye(K.shape[2], dtype=K.dtype, device=K.device).expand(len(K), -1, -1)
        both = SeparableSum(self.h, self.g)
        h = PackedFunction(both, Layout((y, x))) if self.K.shape[0] else self.g
        terms = Terms(self.f, Zero(), h, Dense(torch.cat([K, identity], 1)), None)
        return Program(terms, self.objective, self.like)


def has_small_cones(cones: ProductCone, batch: int) -> bool:
    return batch * cones._block_work <= MOST_CONE_WORK


def with_entries(terms: Terms, x: Tensor) -> Terms:
    """`terms` with a matrix for each small operator that does not state its entries."""
    if x.ndim != 2 or terms.l is not None or x.numel() == 0:
        return terms
    f, g = (None if part is None else part._with_entries(x) for part in (terms.f, terms.g))
    return terms._replace(f=f, g=g, K=probed(terms.K, x))


def as_program(terms: Terms, x: Tensor, y: Tensor) -> Program | None:
    """`terms` in the precision of `x`, if the entries of `K` can be had."""
    if (K := _entries(terms, x, y)) is None:
        return None
    objective = _objective(terms.f, _form(terms.f, x), x)
    return Program(Terms(terms.f, terms.g, terms.h, K, None), objective, x)


def as_quadratic_program(terms: Terms, x: Tensor, y: Tensor) -> tuple[Program, Tensor] | None:
    """The same in double precision, if `f` is quadratic; a quadratic `g` joins it. With it come
    the samples whose matrices were not finite, and now have zeros there."""
    if x.ndim != 2:
        return None
    terms = with_entries(terms, x)
    g, form = terms.g, _form(terms.f, x)
    other = _form(g, x) if form and terms.has_g else None
    if form and other and (both := sum_of_forms(form, other)):
        g, form = Zero(), both
    objective = _objective(terms.f, form, widest(x))
    if objective is None or (K := _entries(terms, x, y)) is None:
        return None
    K, spoilt = _finite(K.with_values(widest(K.values)))
    if objective.P is not None:
        P, also = _finite(objective.P)
        objective, spoilt = objective._replace(P=P), spoilt | also
    return Program(Terms(objective, g, terms.h, K, None), objective, x), spoilt


def _finite(matrix: Entries) -> tuple[Entries, Tensor]:
    """`matrix` with zeros for the entries that are not finite, and the blocks that had any."""
    if cheap_to_read(matrix.values) and math.isfinite(matrix.values.detach().sum()):
        return matrix, matrix.values.new_zeros(1, dtype=torch.bool)
    return matrix.finite(), matrix.spoilt()


def _entries(terms: Terms, x: Tensor, y: Tensor) -> Entries | None:
    fits = x.ndim == y.ndim == 2 and terms.l is None and x.dtype == y.dtype and x.numel() > 0
    return stated_entries(terms.K, x) if fits else None


def _form(function: Function | None, x: Tensor) -> QuadraticForm | None:
    return None if x.is_complex() else (Zero() if function is None else function).as_quadratic(x)


def _objective(f: Function | None, form: QuadraticForm | None, like: Tensor) -> Objective | None:
    if form is None:
        return f if isinstance(f, Objective) else None
    q, diagonal, matrix = (None if part is None else constant(part, like) for part in form)
    assert q is not None
    P: Entries | None = None if diagonal is None else Diagonal(diagonal.expand(-1, like.shape[1]))
    if matrix is not None:
        if P is not None and matrix.layout != torch.strided:
            return None
        P = wrapped(matrix if P is None else matrix + P.dense()).symmetric()
    return Objective(P, q.expand_as(like))


def _scaled(matrix: Entries, rows: Tensor, columns: Tensor, known: Entries | None) -> Entries:
    if known is None or matrix.values.requires_grad:
        return matrix.scaled(rows, columns)
    return known


def active_bounds(box: Pair, y: Tensor) -> Pair:
    """The rows that `y` holds at a bound, and those bounds (zero for the other rows)."""
    lower, upper = box
    active = (y != 0) | (lower == upper)
    return active, torch.where(active, torch.where(y > 0, upper, lower), 0)
