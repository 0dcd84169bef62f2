"""Lets code that branches on values, as any solve to a tolerance does, run under `vmap`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.tracing import forward_mode, transformed, untraced, vmapped
from torchpd._core.tree import Tree, filled, leaves, map_tensors


def opaque(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with no gradients; under `vmap`, once for each mapped entry.

    Arguments and results are tensors, or terms and containers that hold them.
    """
    return untraced(_opaque, function, arguments)


def detached(tree: Tree) -> Tree:
    """`tree` without gradients. The parts that have none are not copied."""
    may_hide = transformed() or forward_mode()
    return map_tensors(lambda t: t.detach() if may_hide or t.requires_grad else t, tree)


def _opaque(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    arguments = detached(arguments)
    if not vmapped():
        with torch.no_grad():
            return function(*arguments)
    templates = []

    def on_leaves(*tensors: Tensor) -> tuple[Tensor, ...]:
        templates.append(function(*filled(arguments, tensors)))
        return tuple(leaf.clone() for leaf in leaves(templates[-1]))

    outputs = _Sliced.apply(on_leaves, *leaves(arguments))
    return filled(templates[0], outputs)


class _Sliced(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        slices = [
            _Sliced.apply(
                *(v if a is None else v.select(a, i) for v, a in zip(inputs, axes, strict=True))
            )
            for i in range(info.batch_size)
        ]
        outputs = tuple(torch.stack(column) for column in zip(*slices, strict=True))
        return outputs, (0,) * len(outputs)
