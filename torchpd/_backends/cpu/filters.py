"""`FilterBank` on the CPU kernels, wherever those apply. Values and gradients agree."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._backends.cpu.ops import SHORTEST_ROW, applies, arrays
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd.operators._filter_bank import FilterBank


class FusedFilterBank(FilterBank):
    """For square filters, a multiple of eight of them."""

    def __call__(self, x: Tensor) -> Tensor:
        if not (applies(x) and x.shape[-1] >= SHORTEST_ROW):
            return super().__call__(x)
        filters = self._fitted(x, axis=1)
        y = _Correlation.apply("y", x.reshape(-1, filters.shape[1], *x.shape[2:]), filters, None)
        return y.reshape(len(x), -1, *x.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        if not (applies(y) and y.shape[-1] >= SHORTEST_ROW):
            return super().adjoint(y)
        filters = self._fitted(y, axis=0)
        x = _Correlation.apply("x", None, filters, y.reshape(-1, len(filters), *y.shape[2:]))
        return x.reshape(len(y), -1, *y.shape[2:])


class _Correlation(torch.autograd.Function):
    """The gradient of `⟨filters ∗ x, y⟩` in the `wanted` one of its three arguments.

    The form is linear in each, so every derivative of this is this again.
    """

    @staticmethod
    def forward(ctx: Any, wanted: str, x: Any, filters: Tensor, y: Any) -> Tensor:
        ctx.wanted = wanted
        ctx.save_for_backward(x, filters, y)
        if wanted == "y":
            return _correlate(x, filters)
        return _spread(filters, y) if wanted == "x" else _match(x, filters, y)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        given = dict(zip(("x", "filters", "y"), ctx.saved_tensors, strict=True))
        given[ctx.wanted] = gradient
        return None, *(
            _Correlation.apply(name, *given.values()) if needed and name != ctx.wanted else None
            for name, needed in zip(given, ctx.needs_input_grad[1:], strict=True)
        )


def _over_bands(y: Tensor, task: Callable[[int, Any], None]) -> None:
    threads, height = worthwhile_threads(y.numel()), y.shape[2]
    cuts = 1 if len(y) % threads == 0 else threads
    edges = [(height * i // cuts, height * (i + 1) // cuts) for i in range(cuts)]
    bands = np.array([(sample, *edge) for sample in range(len(y)) for edge in edges])
    in_parallel(lambda thread, part: task(thread, bands[part]), len(bands), threads)


def _padded(x: Tensor, size: int) -> Any:
    """`x` with a zero border, and the offset in it of each entry of a filter."""
    (padded,) = arrays(F.pad(x, (size // 2,) * 4))
    channel, row, column = np.indices((x.shape[1], size, size)).reshape(3, -1)
    return padded, (channel * padded.shape[2] + row) * padded.shape[3] + column


def _blocked(matrix: Tensor) -> Any:
    from torchpd._backends.cpu.filter_loops import BLOCK

    return arrays(F.pad(matrix, (0, 0, 0, -len(matrix) % BLOCK)).unflatten(0, (-1, BLOCK)).mT)[0]


def _correlate(x: Tensor, filters: Tensor) -> Tensor:
    from torchpd._backends.cpu.filter_loops import correlate

    y = x.new_empty(len(x), len(filters), *x.shape[2:])
    arguments = *_padded(x, filters.shape[-1]), _blocked(filters.flatten(1)), y.numpy()
    _over_bands(y, lambda _, bands: correlate(bands, *arguments))
    return y


def _spread(filters: Tensor, y: Tensor) -> Tensor:
    from torchpd._backends.cpu.filter_loops import spread

    x, size = y.new_zeros(len(y), filters.shape[1], *y.shape[2:]), filters.shape[-1]
    matrix, planes = _blocked(filters.flatten(1).T), np.arange(len(filters)) * y[0, 0].numel()
    lines = np.zeros(
        (worthwhile_threads(y.numel()), matrix[:, 0].size, y.shape[3] + size - 1), matrix.dtype
    )
    arguments, result = (*arrays(y), planes, matrix, size), x.numpy()
    _over_bands(y, lambda thread, bands: spread(bands, *arguments, lines[thread], result))
    return x


def _match(x: Tensor, filters: Tensor, y: Tensor) -> Tensor:
    from torchpd._backends.cpu.filter_loops import LANES, match

    arguments = *_padded(x, filters.shape[-1]), *arrays(y)
    sums = np.zeros((worthwhile_threads(y.numel()), *filters.shape, LANES), arguments[0].dtype)
    _over_bands(y, lambda thread, bands: match(bands, *arguments, sums[thread].reshape(-1)))
    return torch.from_numpy(sums).sum((0, -1))
