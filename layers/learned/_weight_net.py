"""The network that predicts a regulariser's weights."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import per_sample
from torchpd._core.devices import average_pool
from torchpd.layers._legacy import Marked

# Tuned, and stored models learned with them, so they cannot change.
REFERENCE_NOISE = 0.1  # the network sees the logarithm of the noise level over this
BORDER = 8  # the pixels along each edge that the network is told are near it


class WeightNet(Marked):
    """A two-level U-Net at half resolution, with `outputs` positive maps `(B, outputs, H, W)`.

    With `axes=3` it takes frames or slices `(B, C, T, H, W)`. Its filters then span those too, but
    only `H` and `W` are coarsened, since the first axis is often short.

    It sees an image's detail and the sizes of the regulariser's responses to it, both in units of
    the noise. So it does not depend on the units of its input, unless it `sees_level`, as the
    models of the first release do.
    """

    marks = "evens_blocks", "follows_responses"
    # Each pixel of a 2 × 2 block has its own head. Up to format 2, their differences showed.
    evens_blocks = False
    # The four heads are instead the coefficients of `_following`. It needs a map for each response.
    follows_responses = False

    def __init__(
        self, channels: int, responses: int, outputs: int, width: int, axes: int = 2
    ) -> None:
        super().__init__()
        self.follows_responses = False
        deep, halving = width * 3 // 2, (1,) * (axes - 2) + (2, 2)
        convolution: Any = nn.Conv2d if axes == 2 else nn.Conv3d
        self.encode = _stage(convolution, 4 * channels + responses + 1, width, width)
        self.down = convolution(width, deep, halving, stride=halving)
        self.middle = _stage(convolution, deep, deep, deep)
        self.up = convolution(deep, width, 1)
        self.decode = _stage(convolution, width, width, width)
        self.head = convolution(width, 4 * outputs, 1)
        self.offset = nn.Parameter(torch.zeros(outputs, *(1,) * axes))
        for module in self.modules():
            if isinstance(module, convolution):
                nn.init.kaiming_normal_(module.weight, a=0.5)
                nn.init.zeros_(module.get_parameter("bias"))
        # Training then starts from classical TV, yet every layer has a gradient.
        nn.init.normal_(self.head.weight, std=0.003)

    def forward(self, image: Tensor, responses: Tensor, noise: Tensor, sees_level: bool) -> Tensor:
        """The maps, for the `responses` `(B, R, ...)` and the `noise` `(B,)`."""
        height, width = image.shape[-2:]
        level = (noise / REFERENCE_NOISE).log().clamp(-3, 1) * sees_level
        inputs = image, responses, noise, level
        rows, columns = -height % 4, -width % 4
        first = self._padded(*inputs, (0, columns, 0, rows))[..., :height, :width]
        if not (rows or columns):
            return first
        # Padding hides a border from the network. So it runs twice, padded at opposite sides,
        # and each border takes the run that saw it.
        second = self._padded(*inputs, (columns, 0, rows, 0))[..., rows:, columns:]
        down, across = (
            _side(size, image) * bool(extra) for size, extra in ((height, rows), (width, columns))
        )
        return first.lerp(second, (1 + (down[:, None] + across).sign()) / 2)

    def _padded(
        self, image: Tensor, responses: Tensor, noise: Tensor, level: Tensor, margins: Sequence[int]
    ) -> Tensor:
        planes = F.pad(image.flatten(1, -3), margins, "replicate")
        image, unit = planes.unflatten(1, image.shape[1:-2]), per_sample(noise, image)
        detail = image - average_pool(image, 5, 1, 2, count_include_pad=False)
        responses = F.pad(responses, margins) / unit
        sizes = average_pool(responses.abs(), 2)
        level = per_sample(level, image).expand_as(sizes[:, :1])
        features = [_to_depth(torch.asinh(detail / unit)), sizes.log1p() - 0.5, level]
        x = torch.cat(features, 1).to(self.offset.dtype)
        # Channels last, in a form that `vmap` takes.
        x = self.encode(x.movedim(1, -1).contiguous().movedim(-1, 1))
        coarse = self.up(self.middle(self.down(x)))
        x = self.decode(x + F.interpolate(coarse, scale_factor=self.down.stride))
        heads = self.head(x)
        if not self.evens_blocks:
            maps = _to_space(heads)
        elif self.follows_responses:
            maps = _following(heads, responses.to(heads.dtype))
        else:
            maps = _block_averaged(_to_space(heads))
        return F.softplus(maps + self.offset).to(image.dtype)


def _side(size: int, like: Tensor) -> Tensor:
    """−1 near the start of an axis, 1 near its end, and 0 between."""
    index = torch.arange(size, device=like.device)
    return (index >= size - BORDER).to(like.dtype) - (index < BORDER).to(like.dtype)


def _to_depth(x: Tensor) -> Tensor:
    """Each 2 × 2 block as channels. PyTorch's own shuffles fail on an empty batch."""
    return torch.cat([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], 1)


def _to_space(x: Tensor) -> Tensor:
    blocks = x.unflatten(1, (x.shape[1] // 4, 2, 2)).movedim((2, 3), (-3, -1))
    return blocks.flatten(-2).flatten(-3, -2)


def _block_averaged(maps: Tensor) -> Tensor:
    """Means over 2 × 2 pixels. Each takes all four heads once, so no checkerboard is left."""
    for axis in (-2, -1):
        count = maps.shape[axis] - 1
        pairs = maps.narrow(axis, 0, count) + maps.narrow(axis, 1, count)
        maps = torch.cat([pairs.narrow(axis, 0, 1), pairs], axis)
    return maps / 4


def _following(heads: Tensor, responses: Tensor) -> Tensor:
    """A smooth level, plus the size of each response after a 3 × 3 filter that the heads mix.

    A weight that grows with its response shrinks it in proportion, as a linear filter would. The
    heads are interpolated, and the fine detail comes from the responses alone, so no pixel of a
    block has a head of its own.
    """
    planes = F.interpolate(heads.flatten(1, -3), scale_factor=2, mode="bilinear")
    level, gain, vertical, horizontal = planes.unflatten(1, heads.shape[1:-2]).chunk(4, 1)
    down, across = _smoothed(responses, -2), _smoothed(responses, -1)
    # Tuned: a fixed part keeps new heads off the kink of |·|, and 0.5 offsets what it adds.
    fixed = (responses + _smoothed(down, -1)) / 5
    filtered = fixed + gain * responses + vertical * down + horizontal * across
    return level - 0.5 + torch.asinh(filtered).abs()


def _smoothed(x: Tensor, axis: int) -> Tensor:
    """By the binomial filter (1, 2, 1) / 2 along one of the last two axes."""
    padded, count = F.pad(x, (0, 0) * (-1 - axis) + (1, 1)), x.shape[axis]
    return x + (padded.narrow(axis, 0, count) + padded.narrow(axis, 2, count)) / 2


def _stage(convolution: Callable[..., nn.Module], *widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [convolution(before, after, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)
