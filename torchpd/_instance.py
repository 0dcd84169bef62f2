"""Fits a problem and a starting point to each other, and maps answers back."""

from typing import Any

import torch
from torch import Tensor

from torchpd._batch import choose, constant, nonfinite, working_precision
from torchpd._checks import check_tensor
from torchpd._context import readable
from torchpd._packing import Layout, PackedFunction, PackedOperator
from torchpd._problem import BoundProblem, Nothing, Problem
from torchpd._scaling import Scaling
from torchpd._term import finite_part, map_tensors
from torchpd.functions._base import Function, Zero
from torchpd.functions._separable import SeparableSum
from torchpd.functions._sets import Equals
from torchpd.operators._base import Identity, Operator
from torchpd.operators._block import Block, Row, Stack
from torchpd.operators._custom import bind_operator


class Instance:
    """A `problem` and a start `(x, y)` on plain, finite tensors of at least single precision.

    `spoilt` marks the samples whose data were not finite. They run on zeros, and come back as
    NaN. `block_steps` gives each block of a tuple `x0` its own primal step.
    """

    def __init__(
        self,
        problem: Problem,
        x0: Any,
        dual0: Any = None,
        block_steps: tuple[float, ...] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        x0 = tuple(x0) if isinstance(x0, list) else x0
        _check_start(x0, block_steps)
        self.dtype = _blocks(x0)[0].dtype
        x = map_tensors(working_precision, x0)
        terms, output = _bind(problem, x)
        y = _dual_start(dual0, output)

        self.spoilt = nonfinite(_blocks(x)[0])
        for block in _blocks(x)[1:] + (() if dual0 is None else _blocks(y)):
            self.spoilt = self.spoilt | nonfinite(block)
        x = map_tensors(finite_part, x)
        y = y if dual0 is None else map_tensors(finite_part, y)
        terms, self.spoilt = terms._scrubbed(self.spoilt)
        terms = terms._prepared()
        bound = BoundProblem(x, y, **vars(terms))
        if bound.l is not None and readable(bound.Ll) and bound.Ll.isinf().any():
            raise ValueError(f"l must be strongly convex, but {problem.l!r} has modulus 0")

        scales = None if block_steps is None else tuple(step**0.5 for step in block_steps)
        self._primal, self._dual = Layout(x, scales), Layout(y)
        self.x, self.y = self._primal.pack(x), self._dual.pack(y)
        self.problem = self._packed(bound, x)
        self._scalings: list[Scaling] = []

    def rescale(self, scaling: Scaling | None) -> None:
        """Go on in the variables of `scaling`."""
        if scaling is not None:
            self.problem, self.x, self.y = scaling.apply(self.problem, self.x, self.y)
            self._scalings.append(scaling)

    def primal(self, x: Tensor) -> Any:
        """A primal iterate in the user's variables, layout and dtype."""
        for scaling in reversed(self._scalings):
            x = scaling.primal(x)
        return self._finished(self._primal, x)

    def dual(self, y: Tensor) -> Any:
        for scaling in reversed(self._scalings):
            y = scaling.dual.adjoint(y)
        return self._finished(self._dual, y)

    def primal_step(self, tau: Tensor) -> Any:
        return self._primal.steps(tau)

    def _finished(self, layout: Layout, value: Tensor) -> Any:
        value = choose(~self.spoilt, value, torch.nan)
        is_half = self.dtype in (torch.float16, torch.bfloat16) and not value.is_complex()
        return layout.unpack(value.to(self.dtype) if is_half else value)

    def _packed(self, problem: BoundProblem, x: Any) -> BoundProblem:
        primal, dual = self._primal, self._dual
        if not (primal.shapes or dual.shapes):
            return problem

        def pack(function: Function | None, layout: Layout) -> Function | None:
            if function is None or isinstance(function, Zero) or not layout.shapes:
                return function
            return PackedFunction(function, layout)

        changes: dict[str, Any] = {
            "f": pack(problem.f, primal),
            "g": pack(problem.g, primal),
            "h": pack(problem.h, dual),
            "l": pack(problem.l, dual),
            "K": PackedOperator(problem.K, primal, dual),
        }
        if isinstance(problem.K, Nothing):
            changes["K"] = Nothing(tuple(self.x.shape[1:]))
        if isinstance(problem.h, SeparableSum) and all(
            isinstance(h, Equals) for h in problem.h.functions
        ):
            changes["h"] = Equals(changes["h"]._onto_domain(self.y))
        if primal.scales is not None:
            steps = [scale**2 for scale in primal.scales]
            L = problem.L * max(steps)
            if isinstance(problem.K, Block):
                columns = zip(steps, problem.K._column_squares(x), strict=True)
                L = sum((step * square for step, square in columns), torch.zeros_like(L))
            changes |= {
                "L": L,
                "Lf": problem.Lf * max(steps),
                "convexity": problem.convexity * min(steps),
            }
        return problem._replace(**changes)


def _blocks(value: Any) -> tuple[Tensor, ...]:
    return value if isinstance(value, tuple) else (value,)


def _check_start(x0: Any, block_steps: tuple[float, ...] | None) -> None:
    if isinstance(x0, tuple) and len(x0) < 2:
        raise ValueError("a tuple x0 needs at least two blocks; pass a single tensor as it is")
    for block in _blocks(x0):
        check_tensor("x0", block, "(B, ...), batch first (x0[None] for one sample)")
    if len({(b.shape[0], b.real.dtype, b.device) for b in _blocks(x0)}) > 1:
        came = [(tuple(b.shape), b.dtype, str(b.device)) for b in x0]
        raise ValueError(f"the blocks of x0 need one batch size, precision and device, got {came}")
    if block_steps is not None and (isinstance(x0, Tensor) or len(block_steps) != len(x0)):
        raise ValueError(f"got {len(block_steps)} values of tau for {len(_blocks(x0))} block(s)")


def _bind(problem: Problem, x: Any) -> tuple[Problem, Any]:
    """The problem with every term present and fitted to `x`, and `Kx`."""
    K: Operator
    if problem.h is None:
        K = Nothing(tuple(_blocks(x)[0].shape[1:]))
        output = K(_blocks(x)[0])
    elif isinstance(problem.K, tuple):
        K, output = bind_operator((Row if isinstance(x, tuple) else Stack)(*problem.K), x)
    else:
        K, output = bind_operator(problem.K or Identity(), x)
    bound: dict[str, Any] = {"g": Zero(), "h": Zero(), "K": K}
    for name, argument in (("f", x), ("g", x), ("h", output), ("l", output)):
        function = getattr(problem, name)
        if function is None:
            continue
        takes_tuples = isinstance(function, SeparableSum) or function._per_sample is None
        if isinstance(argument, tuple) and not takes_tuples:
            raise ValueError(f"{name} acts on {len(argument)} blocks, so give it as many functions")
        bound[name] = function._bind(argument)
        if name in "gh" and not bound[name]._has_prox():
            raise TypeError(f"{name} needs a prox, but {function!r} has none; use it as f")
    return problem._replace(**bound), output


def _dual_start(dual0: Any, output: Any) -> Any:
    if dual0 is None:
        return map_tensors(torch.zeros_like, output)
    dual0 = tuple(dual0) if isinstance(dual0, list) else dual0
    for block in _blocks(dual0):
        check_tensor("dual0", block, "like Kx")
    came, wanted = (map_tensors(lambda t: tuple(t.shape), v) for v in (dual0, output))
    if came != wanted:
        raise ValueError(f"dual0 must have the shape of Kx, {wanted}, got {came}")
    starts = tuple(
        constant(start, like).to(like.dtype)
        for start, like in zip(_blocks(dual0), _blocks(output), strict=True)
    )
    return starts if isinstance(output, tuple) else starts[0]
