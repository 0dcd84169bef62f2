"""Lays a tuple of tensors out as one `(B, n)` tensor, so that methods see no tuples."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpd._batch import Scalar, flat
from torchpd._term import Term
from torchpd.functions._base import Function
from torchpd.operators._base import Operator


class Layout(Term):
    """Packs block `i` as `xᵢ / scales[i]`, so that a step `τ` acts on it as `τ·scales[i]²`."""

    _per_sample = ()

    def __init__(self, value: Any, scales: tuple[float, ...] | None = None) -> None:
        blocks = value if isinstance(value, tuple) else ()
        self.shapes = tuple(tuple(block.shape[1:]) for block in blocks)
        self.complex = tuple(block.is_complex() for block in blocks)
        self.scales = scales

    def pack(self, value: Any, power: int = -1) -> Tensor:
        """`power` is −1 for points, and 1 for gradients."""
        if not self.shapes:
            return value
        parts = [torch.stack([b.real, b.imag], 1) if b.is_complex() else b for b in value]
        return torch.cat([flat(part) for part in self._scaled(parts, power)], 1)

    def unpack(self, packed: Tensor) -> Any:
        if not self.shapes:
            return packed
        shapes = [(2, *s) if c else s for s, c in zip(self.shapes, self.complex, strict=True)]
        parts = self._scaled(list(packed.split([math.prod(s) for s in shapes], 1)), 1)
        return tuple(
            torch.complex(*part.unflatten(1, shape).unbind(1)) if c else part.unflatten(1, shape)
            for part, shape, c in zip(parts, shapes, self.complex, strict=True)
        )

    def steps(self, step: Scalar) -> Any:
        if not self.shapes:
            return step
        step = step.flatten() if isinstance(step, Tensor) else step
        return step if self.scales is None else tuple(step * scale**2 for scale in self.scales)

    def _scaled(self, parts: list[Tensor], power: int) -> list[Tensor]:
        if self.scales is None:
            return parts
        return [part * scale**power for part, scale in zip(parts, self.scales, strict=True)]


class PackedFunction(Function):
    _per_sample = ()

    def __init__(self, function: Function, layout: Layout) -> None:
        self.function, self.layout = function, layout

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.layout.pack(self.function.prox(self.layout.unpack(v), self.layout.steps(step)))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        # Only `h` needs this, and duals are packed without scales.
        blocks = self.function.prox_conjugate(self.layout.unpack(v), self.layout.steps(step))
        return self.layout.pack(blocks)

    def gradient(self, x: Tensor) -> Tensor:
        return self.layout.pack(self.function.gradient(self.layout.unpack(x)), power=1)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self.layout.pack(self.function.gradient_conjugate(self.layout.unpack(y)))

    def _onto_domain(self, x: Tensor) -> Tensor:
        return self.layout.pack(self.function._onto_domain(self.layout.unpack(x)))


class PackedOperator(Operator):
    _per_sample = ()

    def __init__(self, operator: Operator, source: Layout, target: Layout) -> None:
        self.operator, self.source, self.target = operator, source, target

    def __call__(self, x: Tensor) -> Tensor:
        return self.target.pack(self.operator(self.source.unpack(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.pack(self.operator.adjoint(self.target.unpack(y)), power=1)
