"""Fits a problem and a starting point to each other, and maps answers back."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import (
    Variable,
    as_tuple,
    choose,
    constant,
    finite_part,
    nonfinite,
    real_dtype,
    working_precision,
)
from torchpd._core.checks import check_tensor
from torchpd._core.term import prepared, scrubbed
from torchpd._core.tracing import cheap_to_read, plain
from torchpd._core.tree import map_tensors
from torchpd._engine.error_bound import ErrorBound
from torchpd._engine.loop import Answer
from torchpd._engine.packing import Layout, PackedOperator, packed
from torchpd._engine.sharding import whole_problem
from torchpd._problem import Nothing, Problem, Terms
from torchpd._result import History, Result, Status
from torchpd.functions._base import Zero
from torchpd.functions._separable import blocks_of
from torchpd.functions._sets import Equals
from torchpd.methods._metrics import Scaling
from torchpd.operators._base import Identity, Operator
from torchpd.operators._block import Row, Stack
from torchpd.operators._custom import bind_operator
from torchpd.operators._matrix import MOST_PROBED_COLUMNS


class Instance:
    """The `terms` of a problem and a start `(x, y)`, on plain and finite tensors.

    They have at least single precision, and answers go back to `dtype`. `spoilt` marks the samples
    whose data were not finite: they run on zeros, and come back as NaN. `block_steps` gives each
    block of a tuple `x0` its own primal step. With `as_vectors`, a small variable that is no image
    becomes `(B, n)`. With `broadcast_dual`, the default `y` is one zero broadcast to its shape,
    which saves memory but must not be written to.
    """

    def __init__(
        self,
        problem: Problem,
        x0: Any,
        dual0: Any = None,
        block_steps: tuple[float, ...] | None = None,
        as_vectors: bool = False,
        broadcast_dual: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        x0 = tuple(x0) if isinstance(x0, list) else x0
        _check_start(x0, block_steps)
        self.dtype = real_dtype(as_tuple(x0)[0])
        x = map_tensors(working_precision, x0)
        terms, output = whole_problem(*_fitted(problem, x), x)
        y = _dual_start(dual0, output, broadcast_dual)

        given = as_tuple(x) + (() if dual0 is None else as_tuple(y))
        self.spoilt = functools.reduce(torch.logical_or, map(nonfinite, given))
        if not cheap_to_read(self.spoilt) or self.spoilt.any():
            x, y = map_tensors(finite_part, (x, y))
        terms, self.spoilt = scrubbed(terms, self.spoilt)
        self.stated: Terms | None = terms  # None if they are not the whole problem

        scales = None if block_steps is None else tuple(step**0.5 for step in block_steps)
        flattened = as_vectors and all(
            b.ndim <= 3 and math.prod(b.shape[1:]) <= MOST_PROBED_COLUMNS for b in as_tuple(x)
        )
        self._primal, self._dual = Layout(x, scales, flattened), Layout(y, None, flattened)
        self.x, self.y = self._primal.pack(x), self._dual.pack(y)
        self.unpacked = prepared(terms)  # the terms on the blocks of x and y
        self.terms = self._packed(self.unpacked)
        self._scalings: list[Scaling] = []
        self.settled: dict[str, float] = {}  # the method's parameters that its metric has fixed

    @property
    def precision(self) -> float:
        """The relative rounding of the data."""
        return torch.finfo(torch.promote_types(self.dtype, torch.float32)).eps

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        """How the blocks of `x` and of `y` are packed."""
        return self._primal, self._dual

    @property
    def inputs(self) -> tuple[Terms, Tensor, Tensor]:
        """All that the iterations read."""
        return self.terms, self.x, self.y

    def rescale(self, scaling: Scaling, scaled: tuple[Terms, Tensor, Tensor]) -> None:
        """Go on with the terms and start that are `scaled` by `scaling`."""
        self.terms, self.x, self.y = scaled
        self._scalings.append(scaling)

    def primal(self, x: Tensor) -> Any:
        """A primal iterate in the user's variables, layout and dtype."""
        return self._finished(self._primal, self._unscaled(x))

    def external(self, x: Tensor) -> Any:
        """A primal iterate in the user's variables and layout, but in its own precision."""
        return self._primal.unpack(self._unscaled(x))

    def internal(self, x: Variable) -> Tensor:
        """The inverse of `external`."""
        packed = self._primal.pack(x)
        for change, _ in self._scalings:
            packed = change.inverse(packed) if change else packed
        return packed

    def dual(self, y: Tensor) -> Any:
        for _, change in reversed(self._scalings):
            y = change.forward.adjoint(y) if change else y
        return self._finished(self._dual, y)

    def result(self, answer: Answer, history: History | None = None) -> Result:
        """The one place where a `Result` is made."""
        ergodic, dtype = answer.ergodic, self.x.real.dtype
        steps = {name: value.to(dtype) for name, value in answer.steps.items()}
        steps |= {name: torch.full_like(steps["tau"], v) for name, v in self.settled.items()}
        result = Result(
            x=self.primal(answer.x),
            dual=self.dual(answer.y),
            status=torch.where(self.spoilt, int(Status.NONFINITE), answer.status),
            iterations=answer.iterations,
            residual=torch.where(self.spoilt, torch.nan, answer.residual.to(dtype)),
            steps=steps | {"tau": self._primal.steps(steps["tau"])},
            history=history,
            ergodic=ergodic and (self.primal(ergodic[0]), self.dual(ergodic[1])),
            _fallback=answer.fallback,
        )
        if self.stated is None or not plain(answer.x):
            return result
        return result._set_bound(ErrorBound(self.stated, result.x, result.dual, dtype))

    def _unscaled(self, x: Tensor) -> Tensor:
        for change, _ in reversed(self._scalings):
            x = change.forward(x) if change else x
        return x

    def _finished(self, layout: Layout, value: Tensor) -> Any:
        if not cheap_to_read(value) or self.spoilt.any():
            value = choose(~self.spoilt, value, torch.nan)
        if not (any(layout.complex) or value.is_complex()):
            value = value.to(self.dtype)
        elif not value.is_complex():
            value = value.to(torch.promote_types(self.dtype, torch.float32))
        return layout.unpack(value)

    def _packed(self, terms: Terms) -> Terms:
        primal, dual = self._primal, self._dual
        if not (primal.shapes or dual.shapes):
            return terms
        K: Operator = PackedOperator(terms.K, primal, dual)
        if self.y.shape[1] == 0:
            K = Nothing(tuple(self.x.shape[1:]))
        f = None if terms.f is None else packed(terms.f, primal)
        h, l = packed(terms.h, dual), None if terms.l is None else packed(terms.l, dual)
        if (target := h.as_equality()) is not None:
            h = Equals(target)
        return Terms(f, packed(terms.g, primal), h, K, l)


def _check_start(x0: Variable, block_steps: tuple[float, ...] | None) -> None:
    if isinstance(x0, tuple) and len(x0) < 2:
        raise ValueError("a tuple x0 needs at least two blocks; pass a single tensor as it is")
    for block in as_tuple(x0):
        check_tensor("x0", block, "(B, ...), batch first (x0[None] for one sample)")
    first, *others = ((b.shape[0], b.real.dtype, b.device) for b in as_tuple(x0))
    if any(other != first for other in others):
        came = [(tuple(b.shape), b.dtype, str(b.device)) for b in x0]
        raise ValueError(f"the blocks of x0 need one batch size, precision and device, got {came}")
    if block_steps is not None and (isinstance(x0, Tensor) or len(block_steps) != len(x0)):
        raise ValueError(f"got {len(block_steps)} values of tau for {len(as_tuple(x0))} block(s)")


def _fitted(problem: Problem, x: Variable) -> tuple[Terms, Variable]:
    """The problem with every term present and fitted to `x`, and `Kx`."""
    K: Operator
    if problem.h is None:
        K = Nothing(tuple(as_tuple(x)[0].shape[1:]))
        output = K(as_tuple(x)[0])
    elif isinstance(problem.K, tuple):
        K, output = bind_operator((Row if isinstance(x, tuple) else Stack)(*problem.K), x)
    else:
        K, output = bind_operator(Identity() if problem.K is None else problem.K, x)
    bound: dict[str, Any] = {"K": K}
    for name, argument in (("f", x), ("g", x), ("h", output), ("l", output)):
        function = getattr(problem, name)
        if function is None:
            bound[name] = Zero() if name in "gh" else None
            continue
        takes_tuples = blocks_of(function) or function.batch_fields is None
        if isinstance(argument, tuple) and not takes_tuples:
            raise ValueError(f"{name} acts on {len(argument)} blocks, so give it as many functions")
        bound[name] = function.fitted_to(argument)
        if name in "gh" and not bound[name].has_prox():
            raise TypeError(f"{name} needs a prox, but {function!r} has none; use it as f")
    return Terms(**bound), output


def _dual_start(dual0: Any, output: Variable, broadcast_dual: bool) -> Variable:
    if dual0 is None and broadcast_dual:
        return map_tensors(lambda block: block.new_zeros(()).expand(block.shape), output)
    if dual0 is None:
        return map_tensors(torch.zeros_like, output)
    dual0 = tuple(dual0) if isinstance(dual0, list) else dual0
    for block in as_tuple(dual0):
        check_tensor("dual0", block, "like Kx")
    came, wanted = (map_tensors(lambda t: tuple(t.shape), v) for v in (dual0, output))
    if came != wanted:
        raise ValueError(f"dual0 must have the shape of Kx, {wanted}, got {came}")
    starts = tuple(
        constant(start, like).to(like.dtype)
        for start, like in zip(as_tuple(dual0), as_tuple(output), strict=True)
    )
    return starts if isinstance(output, tuple) else starts[0]
