"""The network that corrects the iterates of a `LearnedPrimalDual`."""

import contextlib
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd.layers.learned._weight_net import _to_depth, _to_space

BLOCKS = 2  # tuned


class UpdateNet(nn.Module):
    """Residual blocks at half resolution, whose features are the memory of the next stage.

    The stages share the blocks, and each has its own first and last layer. The last ones start at
    zero. With `axes=3` the filters span the slices too, but only `H` and `W` are coarsened.
    """

    in_bfloat16 = False  # training may ask for it; the parameters keep their precision

    def __init__(self, stages: int, inputs: int, width: int, axes: int) -> None:
        super().__init__()
        kind: Any = nn.Conv2d if axes == 2 else nn.Conv3d

        def layers(count: int, before: int, after: int) -> nn.ModuleList:
            return nn.ModuleList(
                kind(before, after, 3, padding=1, bias=False) for _ in range(count)
            )

        self.inputs, self.heads = layers(stages, 4 * inputs, width), layers(stages, width, 8)
        self.firsts, self.seconds = layers(BLOCKS, width, width), layers(BLOCKS, width, width)
        self.offsets = nn.Parameter(torch.zeros(stages, width, *(1,) * axes))
        self.retention = nn.Parameter(torch.full_like(self.offsets, 0.5))
        for parameter in self.heads.parameters():
            nn.init.zeros_(parameter)

    def forward(self, stage: int, features: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """Two maps `(B, 2, *space)` and the new memory, from `features` `(B, inputs, *space)`."""
        height, width = features.shape[-2:]
        if height % 2 or width % 2:
            features = F.pad(features, (0, width % 2, 0, height % 2))
        dtype = torch.bfloat16 if self.in_bfloat16 else self.offsets.dtype
        # Channels last, in a form that `vmap` takes.
        x = _to_depth(features.to(dtype)).movedim(1, -1).contiguous().movedim(-1, 1)
        lowered = self.in_bfloat16 and torch.autocast(x.device.type, torch.bfloat16)
        with lowered or contextlib.nullcontext():
            x = self.inputs[stage](x) + self.offsets[stage].to(dtype)
            if memory is not None:
                x = x + self.retention[stage].to(dtype) * memory
            for first, second in zip(self.firsts, self.seconds, strict=True):
                x = second(first(x).relu_()).add_(x)
            maps = self.heads[stage](x)
        return _to_space(maps)[..., :height, :width].to(features.dtype), x
