"""The network that predicts a regulariser's weights."""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import per_sample

REFERENCE_NOISE = 0.1
BORDER = 8  # pixels


class WeightNet(nn.Module):
    """A two-level U-Net at half resolution, with `outputs` positive maps `(B, outputs, H, W)`.

    It sees an image's detail and the sizes of the regulariser's responses to it, both in units of
    the noise. So it does not depend on the units of its input, unless it `sees_level`, as the
    models of the first release do.
    """

    def __init__(self, channels: int, responses: int, outputs: int, width: int) -> None:
        super().__init__()
        deep = width * 3 // 2
        self.encode = _stage(4 * channels + responses + 1, width, width)
        self.down = nn.Conv2d(width, deep, 2, stride=2)
        self.middle = _stage(deep, deep, deep)
        self.up = nn.Conv2d(deep, width, 1)
        self.decode = _stage(width, width, width)
        self.head = nn.Conv2d(width, 4 * outputs, 1)
        self.offset = nn.Parameter(torch.zeros(outputs, 1, 1))
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, a=0.5)
                nn.init.zeros_(module.get_parameter("bias"))
        # Training then starts from classical TV, yet every layer has a gradient.
        nn.init.normal_(self.head.weight, std=0.003)

    def forward(self, image: Tensor, responses: Tensor, noise: Tensor, sees_level: bool) -> Tensor:
        height, width = image.shape[2:]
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
        self,
        image: Tensor,
        responses: Tensor,
        noise: Tensor,
        level: Tensor,
        margins: tuple[int, ...],
    ) -> Tensor:
        image, unit = F.pad(image, margins, mode="replicate"), per_sample(noise, image)
        detail = image - F.avg_pool2d(image, 5, 1, 2, count_include_pad=False)
        sizes = F.avg_pool2d(F.pad(responses, margins), 2) / unit
        level = per_sample(level, image).expand_as(sizes[:, :1])
        features = [_to_depth(torch.asinh(detail / unit)), sizes.log1p() - 0.5, level]
        x = torch.cat(features, 1).to(self.offset.dtype)
        # Channels last, in a form that `vmap` takes.
        x = self.encode(x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2))
        coarse = self.up(self.middle(self.down(x)))
        x = self.decode(x + F.interpolate(coarse, scale_factor=2))
        maps = _to_space(self.head(x))
        return F.softplus(maps + self.offset).to(image.dtype)


def _side(size: int, like: Tensor) -> Tensor:
    """−1 near the start of an axis, 1 near its end, and 0 between."""
    index = torch.arange(size, device=like.device)
    return (index >= size - BORDER).to(like.dtype) - (index < BORDER).to(like.dtype)


def _to_depth(x: Tensor) -> Tensor:
    """Each 2 × 2 block as channels. PyTorch's own shuffles fail on an empty batch."""
    return torch.cat([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], 1)


def _to_space(x: Tensor) -> Tensor:
    blocks = x.unflatten(1, (x.shape[1] // 4, 2, 2)).permute(0, 1, 4, 2, 5, 3)
    return blocks.flatten(4, 5).flatten(2, 3)


def _stage(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)
