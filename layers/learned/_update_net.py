"""The network that corrects the iterates of a `LearnedPrimalDual`."""

import contextlib

import torch
from torch import Tensor, nn

MAPS = 2  # a stage's outputs: the correction, and the factor on the weight
MEMORY = 6  # tuned: the channels that a stage passes to the next


class UpdateNet(nn.Module):
    """A CNN of three layers for each stage, with a few channels of memory between the stages.

    The last layers start at zero. With `axes=3` the filters span the slices too.
    """

    in_bfloat16 = False  # training may ask for it; the parameters keep their precision

    def __init__(self, stages: int, inputs: int, width: int, axes: int) -> None:
        super().__init__()
        convolution = nn.Conv2d if axes == 2 else nn.Conv3d

        def layers(before: int, after: int, bias: bool = True) -> nn.ModuleList:
            made = [convolution(before, after, 3, padding=1, bias=bias) for _ in range(stages)]
            return nn.ModuleList(made)

        self.axes = axes
        self.inputs, self.middles = layers(inputs + MEMORY, width), layers(width, width)
        self.heads = layers(width, MAPS + MEMORY, bias=False)
        for name, parameter in self.named_parameters():
            if name.startswith("heads.") or name.endswith(".bias"):
                nn.init.zeros_(parameter)

    def forward(self, stage: int, features: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """Two maps `(B, 2, *space)` and the new memory, from `features` `(B, inputs, *space)`."""
        dtype = torch.bfloat16 if self.in_bfloat16 else next(self.parameters()).dtype
        # asinh compresses large values, so strong edges stay near the training data's range.
        # The channels come last in memory, in a form that `vmap` takes.
        x = features.asinh().to(dtype).movedim(1, -1)
        memory = x.new_zeros(*x.shape[:-1], MEMORY) if memory is None else memory
        x = torch.cat([x, memory], -1).movedim(-1, 1)
        lowered = self.in_bfloat16 and torch.autocast(x.device.type, torch.bfloat16)
        with lowered or contextlib.nullcontext():
            x = self.middles[stage](self.inputs[stage](x).relu_()).relu_()
            maps, change = self.heads[stage](x).split([MAPS, MEMORY], 1)
        return maps.to(features.dtype).contiguous(), memory + change.movedim(1, -1)
