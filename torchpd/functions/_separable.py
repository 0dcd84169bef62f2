"""Functions of a tuple of tensors."""

import functools
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar
from torchpd.functions._base import Function, Zero, check_function

Blocks = tuple[Tensor, ...]


class SeparableSum(Function):
    """`Σ fᵢ(xᵢ)` for a tuple `x` of tensors `(B, ...)`, each with a shape of its own.

    The step of its prox may be a tuple, with one entry for each block.

    Args:
        *functions: `f₁, f₂, ...`, one for each block. None stands for zero.
    """

    batch_fields = ()

    def __init__(self, *functions: Function | None) -> None:
        if not functions:
            raise ValueError("SeparableSum needs at least one function")
        self.functions = tuple(
            Zero() if f is None else check_function("a block's function", f) for f in functions
        )

    def __call__(self, x: Blocks) -> Tensor:
        return functools.reduce(torch.add, [f(block) for f, block in self._pairs(x)])

    def prox(self, v: Blocks, step: Scalar | tuple[Scalar, ...]) -> Blocks:
        return tuple(f.prox(block, s) for f, block, s in self._triples(v, step))

    def prox_conjugate(self, v: Blocks, step: Scalar | tuple[Scalar, ...]) -> Blocks:
        return tuple(f.prox_conjugate(block, s) for f, block, s in self._triples(v, step))

    def gradient(self, x: Blocks) -> Blocks:
        return tuple(f.gradient(block) for f, block in self._pairs(x))

    def lipschitz(self, x: Blocks) -> Tensor:
        return functools.reduce(torch.maximum, [f.lipschitz(block) for f, block in self._pairs(x)])

    def convexity(self, x: Blocks) -> Tensor:
        return functools.reduce(torch.minimum, [f.convexity(block) for f, block in self._pairs(x)])

    def gradient_conjugate(self, y: Blocks) -> Blocks:
        return tuple(f.gradient_conjugate(block) for f, block in self._pairs(y))

    def _pairs(self, x: Any) -> Iterator[tuple[Function, Tensor]]:
        if not isinstance(x, tuple | list) or len(x) != len(self.functions):
            came = f"{len(x)} blocks" if isinstance(x, tuple | list) else "one tensor"
            raise ValueError(f"a sum of {len(self.functions)} functions needs as many, got {came}")
        return zip(self.functions, x, strict=True)

    def _triples(self, x: Blocks, step: Any) -> list[tuple[Function, Tensor, Scalar]]:
        steps = step if isinstance(step, tuple) else (step,) * len(self.functions)
        return [(f, block, s) for (f, block), s in zip(self._pairs(x), steps, strict=True)]

    def has_prox(self) -> bool:
        return all(f.has_prox() for f in self.functions)

    def is_smooth(self) -> bool:
        return all(f.is_smooth() for f in self.functions)

    def has_smooth_conjugate(self) -> bool:
        return all(f.has_smooth_conjugate() for f in self.functions)

    def project_domain(self, x: Blocks) -> Blocks:
        return tuple(f.project_domain(block) for f, block in self._pairs(x))

    def fitted_to(self, x: Blocks) -> Self:
        return self._replace(functions=tuple(f.fitted_to(block) for f, block in self._pairs(x)))


def blocks_of(function: Function) -> tuple[Function, ...]:
    """The functions of which `function` is the plain separable sum, or none."""
    return function.functions if type(function) is SeparableSum else ()
