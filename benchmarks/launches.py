"""Kernel launches and bytes moved, on the path that a GPU takes. It needs no GPU.

    python benchmarks/launches.py

A launch is a Triton kernel, or a torch operation that is no view. Its bytes are those of the
tensors that it is given and returns; for a Triton tile, halos count too. Figures are for one
iteration, from the difference between runs of 48 and 96; the rest is launched once for each call.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpd._backends.filters import gpu as filters
from torchpd._backends.tv import denoising
from torchpd._backends.tv.gpu import planes, steps, tiles
from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import Convolution

IMAGE, BLUR = torch.rand(1, 1, 256, 256), Convolution(torch.rand(15, 15))
counts: Counter[str] = Counter()


class Counting(TorchDispatchMode):
    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operation.namespace == "torchpd" and "denoise" in operation.name():
            with self:  # what it does inside counts
                return ops_inside[operation.overloadpacket.__name__](*args)
        result = operation(*args, **kwargs or {})
        if not (operation.is_view or "empty" in operation.name()):
            count_launch(args, result)
        return result


def count_launch(*arguments: Any) -> None:
    tensors = (t for t in tree_leaves(arguments) if isinstance(t, Tensor))
    moved = sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)
    counts.update(launches=1, bytes=moved)


ops_inside = {"tv_denoise": denoising.denoise._init_fn}
ops_inside["tv_denoise_backward"] = denoising.denoise_backward._init_fn


def launch(
    self: Any, kernel: Any, tiling: Any, first: int, _: Any, count: int, stride: int
) -> None:
    """Counts a launch in place of running it."""
    tile = tiling.programs(len(self.z), *self.sizes[:2]) * tiling.rows * tiling.columns
    if kernel is tiles.advance:
        read, written = 5, 3 * (count if stride else 1)
    else:
        read, written = 5 + 3 * count, 7
    counts.update(launches=1, bytes=4 * (read * tile + written * self.z.numel()))


def measured(model: Callable[..., Tensor], iterations: int) -> tuple[Counter[str], Counter[str]]:
    with Counting():
        counts.clear()
        loss = model(IMAGE, iterations=iterations).sum()
        forward = counts.copy()
        loss.backward()
    return forward, counts - forward


if __name__ == "__main__":
    models: dict[str, Callable[[str], Callable[..., Tensor]]] = {
        "TVLayer": lambda backend: TVLayer(20, backend=backend),
        "TVLayer, blur": lambda backend: partial(TVLayer(20, backend=backend), operator=BLUR),
        "shipped denoiser": lambda backend: LearnedTV.pretrained("denoise-gray", backend=backend),
    }
    on_any_grid: Any = defaultdict(lambda: count_launch)
    with (
        mock.patch.object(planes.Planes, "_launch", launch),
        mock.patch.multiple(filters, _clip=on_any_grid, _clip_back=on_any_grid),
        mock.patch.multiple(steps, advance=on_any_grid, hand_on=on_any_grid),
    ):
        for name, build in models.items():
            for backend in ("eager", "triton"):
                short, long = (measured(build(backend), count) for count in (48, 96))
                cells = (
                    f"{label} {(b - a)['launches'] / 48:.2f} launches, "
                    f"{(b - a)['bytes'] / 48 / IMAGE.nbytes:.1f} images, "
                    f"and {2 * a['launches'] - b['launches']} launches once"
                    for label, a, b in zip(("forward", "backward"), short, long, strict=True)
                )
                print(name, backend, *cells, sep=" | ", flush=True)
