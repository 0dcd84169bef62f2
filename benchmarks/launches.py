"""Kernel launches and bytes moved, on the path that a GPU takes. It needs no GPU.

    python benchmarks/launches.py

A launch is a Triton kernel, or a torch operation that is no view. Its bytes are those of the
tensors that it is given and returns; for a Triton tile, halos count too. Figures are for one
iteration, from the difference between runs of 48 and 96.
"""

import os
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpd._backends.gpu import ops, planes, tiles
from torchpd.layers import LearnedTV, TVLayer

IMAGE = torch.rand(1, 1, 256, 256)
counts: Counter[str] = Counter()


class Counting(TorchDispatchMode):
    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operation.namespace == "torchpd" and "denoise" in operation.name():
            with self:  # what it does inside counts
                return ops_inside[operation.overloadpacket.__name__](*args)
        result = operation(*args, **kwargs or {})
        if not (operation.is_view or "empty" in operation.name()):
            tensors = (t for t in tree_leaves((args, result)) if isinstance(t, Tensor))
            counts["bytes"] += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)
            counts["launches"] += 1
        return result


ops_inside = {"triton_denoise": ops.denoise._init_fn}
ops_inside["triton_denoise_backward"] = ops.denoise_backward._init_fn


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


def measured(model: nn.Module, iterations: int) -> tuple[Counter[str], Counter[str]]:
    with Counting():
        counts.clear()
        loss = model(IMAGE, iterations=iterations).sum()
        forward = counts.copy()
        loss.backward()
    return forward, counts - forward


if __name__ == "__main__":
    models: dict[str, Callable[[str], nn.Module]] = {
        "TVLayer": lambda backend: TVLayer(20, backend=backend),
        "shipped denoiser": lambda backend: LearnedTV.pretrained("denoise-gray", backend=backend),
    }
    with (
        mock.patch.object(planes.Planes, "_launch", launch),
        mock.patch.object(ops, "_elementwise"),
    ):
        for name, build in models.items():
            for backend in ("eager", "triton"):
                short, long = (measured(build(backend), count) for count in (48, 96))
                cells = (
                    f"{label} {(b - a)['launches'] / 48:.2f} launches, "
                    f"{(b - a)['bytes'] / 48 / IMAGE.nbytes:.1f} images"
                    for label, a, b in zip(("forward", "backward"), short, long, strict=True)
                )
                print(name, backend, *cells, sep=" | ", flush=True)
