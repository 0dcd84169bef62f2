"""Lays a tuple of tensors out as one `(B, n)` tensor, so that methods see no tuples."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, flat, summed
from torchpd._core.tree import Node
from torchpd.functions._base import Function, QuadraticForm, Sizes
from torchpd.functions._separable import blocks_of
from torchpd.operators._base import Operator


class Layout(Node):
    """Packs block `i` as `xᵢ / scales[i]`, so that a step `τ` acts on it as `τ·scales[i]²`.

    A single tensor stays as it is, unless it is to be `flattened`.
    """

    batch_fields = ()

    def __init__(
        self, value: Any, scales: tuple[float, ...] | None = None, flattened: bool = False
    ) -> None:
        self.is_single = not isinstance(value, tuple)
        blocks = value if not self.is_single else (value,) if flattened and value.ndim > 2 else ()
        self.shapes = tuple(tuple(block.shape[1:]) for block in blocks)
        self.complex = tuple(block.is_complex() for block in blocks)
        self.scales = scales

    @property
    def lengths(self) -> list[int]:
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.complex, strict=True)]

    def pack(self, value: Any, power: int = -1) -> Tensor:
        """`power` is −1 for points, and 1 for gradients."""
        if not self.shapes:
            return value
        blocks = (value,) if self.is_single else value
        parts = [torch.stack([b.real, b.imag], 1) if b.is_complex() else b for b in blocks]
        return torch.cat([flat(part) for part in self._scaled(parts, power)], 1)

    def unpack(self, packed: Tensor) -> Any:
        if not self.shapes:
            return packed
        blocks = self.blocks(packed)
        return blocks[0] if self.is_single else blocks

    def blocks(self, packed: Tensor) -> tuple[Tensor, ...]:
        parts = self._scaled(list(packed.split(self.lengths, 1)), 1)
        return tuple(
            torch.complex(*p.unflatten(1, (2, *shape)).unbind(1)) if c else p.unflatten(1, shape)
            for p, shape, c in zip(parts, self.shapes, self.complex, strict=True)
        )

    def spread(self, values: Sequence[Tensor], power: int = -1) -> Tensor:
        """Real `values` that broadcast against the blocks, packed."""
        batch = next((value.shape[0] for value in values if value.shape[0] != 1), 1)
        parts = [
            flat(value.expand(batch, *shape)).repeat(1, 1 + c)
            for value, shape, c in zip(values, self.shapes, self.complex, strict=True)
        ]
        return torch.cat(self._scaled(parts, power), 1)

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
    """A function of the blocks, which says of the whole what they all say of themselves."""

    batch_fields = ()

    def __init__(self, function: Function, layout: Layout) -> None:
        self.function, self.layout = function, layout

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.layout.pack(self.function.prox(self.layout.unpack(v), self._steps(step)))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        # Only `h` needs this, and duals are packed without scales.
        blocks = self.function.prox_conjugate(self.layout.unpack(v), self._steps(step))
        return self.layout.pack(blocks)

    def gradient(self, x: Tensor) -> Tensor:
        return self.layout.pack(self.function.gradient(self.layout.unpack(x)), power=1)

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self.layout.pack(self.function.gradient_conjugate(self.layout.unpack(y)))

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.function.lipschitz(self.layout.unpack(x)) * max(self.layout.scales or (1,)) ** 2

    def convexity(self, x: Tensor) -> Tensor:
        return self.function.convexity(self.layout.unpack(x)) * min(self.layout.scales or (1,)) ** 2

    def is_smooth(self) -> bool:
        return self.function.is_smooth()

    def project_domain(self, x: Tensor) -> Tensor:
        return self.layout.pack(self.function.project_domain(self.layout.unpack(x)))

    def as_equality(self) -> Tensor | None:
        targets = [function.as_equality() for function in self._functions()]
        known = [target for target in targets if target is not None]
        if len(known) < len(self.layout.shapes):
            return None
        batch = next((target.shape[0] for target in known if target.shape[0] != 1), 1)
        pairs = zip(known, self.layout.shapes, self.layout.complex, strict=True)
        blocks = tuple((b + 0j if c else b).expand(batch, *shape) for b, shape, c in pairs)
        return self.layout.pack(blocks[0] if self.layout.is_single else blocks)

    def as_box(self) -> Pair | None:
        boxes = [box for function in self._functions() if (box := function.as_box())]
        free = sum(function._is_zero for function in self._functions())
        if not boxes or len(boxes) + free < len(self.layout.shapes) or any(self.layout.complex):
            return None
        far = boxes[0][0].new_full((1,), torch.inf)
        lower, upper = zip(*(f.as_box() or (-far, far) for f in self._functions()), strict=True)
        return self.layout.spread(lower), self.layout.spread(upper)

    def as_quadratic(self, x: Tensor) -> QuadraticForm | None:
        if not self._functions() or any(self.layout.complex):
            return None
        pairs = zip(self._functions(), self.layout.blocks(x), strict=True)
        forms = [function.as_quadratic(block) for function, block in pairs]
        known = [form for form in forms if form is not None and form.matrix is None]
        if len(known) < len(forms):
            return None
        diagonals = [0 * f.linear if f.diagonal is None else f.diagonal for f in known]
        linear = self.layout.spread([form.linear for form in known], 1)
        return QuadraticForm(linear, self.layout.spread(diagonals, 2))

    def typical_sizes(self, x: Tensor) -> Sizes:
        if not self._functions():
            return super().typical_sizes(x)
        pairs = zip(self._functions(), self.layout.blocks(x), strict=True)
        sides = zip(*(function.typical_sizes(block) for function, block in pairs), strict=True)
        points, slopes = ([x.new_zeros(1) if v is None else v.abs() for v in s] for s in sides)
        return Sizes(self.layout.spread(points), self.layout.spread(slopes, 1))

    def _functions(self) -> tuple[Function, ...]:
        """One for each block, or none if the function does not separate."""
        return (self.function,) if self.layout.is_single else blocks_of(self.function)

    def _ties(self, x: Tensor) -> Tensor | None:
        if not self._functions():
            return super()._ties(x)
        labels = torch.arange(x.shape[1], device=x.device).split(self.layout.lengths)
        triples = zip(self._functions(), labels, self.layout.complex, strict=True)
        return torch.cat(
            [own if f.is_entrywise and not c else own[:1].expand_as(own) for f, own, c in triples]
        )

    def _tied_step(self, step: Tensor) -> Tensor:
        return step if self._functions() else step[:, :1]

    def _steps(self, step: Scalar) -> Any:
        if not isinstance(step, Tensor) or step.ndim != 2 or step.shape[1] == 1:
            return self.layout.steps(step)
        layout = self.layout
        parts = step.split(layout.lengths, 1)
        blocks = zip(self._functions(), parts, layout.shapes, layout.complex, strict=True)
        steps = tuple(
            part.unflatten(1, shape) if f.is_entrywise and not c else part[:, 0]
            for f, part, shape, c in blocks
        )
        return steps[0] if layout.is_single else steps


class PackedOperator(Operator):
    batch_fields = ()

    def __init__(self, operator: Operator, source: Layout, target: Layout) -> None:
        self.operator, self.source, self.target = operator, source, target

    def __call__(self, x: Tensor) -> Tensor:
        return self.target.pack(self.operator(self.source.unpack(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.pack(self.operator.adjoint(self.target.unpack(y)), power=1)

    def norm_bound(self, x: Tensor) -> Tensor:
        blocks, scales = self.source.unpack(x), self.source.scales
        squares = None if scales is None else self.operator.column_squares(blocks)
        if scales is None or squares is None:
            return self.operator.norm_bound(blocks) * max(scales or (1,))
        return summed(s * s * square for s, square in zip(scales, squares, strict=True)).sqrt()


def packed(function: Function, layout: Layout) -> Function:
    return function if function._is_zero or not layout.shapes else PackedFunction(function, layout)
