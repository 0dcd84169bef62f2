"""The network that a staged model predicts its regulariser with."""

import contextlib
import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import per_sample
from torchpd._core.devices import average_pool
from torchpd.layers._legacy import Marked

STRIDE = 8  # derived: of the coarsest level
# Tuned, and stored models learned with them, so they cannot change.
WEIGHT_UNIT = 0.1  # a factor on the weights that the network predicts
FAINTEST = 1e-3  # where the features are smaller than this, gates stay half open
# The largest difference between two pixels that the network sees, in units of the level. Tuned:
# photographs lose from about 8 down, and the errors that an edge causes grow with its height.
CONTRAST_LIMIT = 16.0


class PriorNet(Marked):
    """A residual U-Net at a half, a quarter and an eighth of the resolution.

    It sees only local detail, and has no biases. So it ignores an offset in its image, and
    scaling the image and the level scales its outputs: it has no units.

    For the same reason, its errors beside an edge grow with the edge: a part in a thousand of a
    skull is a line in the brain. So it `limits_contrast`: each edge counts as at most
    `CONTRAST_LIMIT` times the level. Networks stored up to format 4 see edges as they are.

    A `gated` one has gates in place of ReLUs and more blocks, with twice the parameters in all.
    """

    marks = ("limits_contrast",)
    limits_contrast = False
    in_bfloat16 = False  # training may ask for it; the parameters keep their precision

    def __init__(self, channels: int, width: int, gated: bool) -> None:
        super().__init__()
        deep, depth = 2 * width, 2 if gated else 1

        def blocks(width: int, count: int) -> nn.Sequential:
            return nn.Sequential(*((_GatedBlock if gated else _Block)(width) for _ in range(count)))

        self.fine_input = _convolution(4 * channels + 2, width)
        self.coarse_input = _convolution(channels, deep)
        self.fine_before, self.fine_after = blocks(width, depth), blocks(width, depth + 1)
        self.middle_before, self.middle_after = blocks(deep, 1), blocks(deep, depth)
        self.coarse = blocks(deep, 1)
        self.down = nn.ModuleList(nn.Conv2d(n, deep, 2, 2, bias=False) for n in (width, deep))
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(deep, n, 2, 2, bias=False) for n in (width, deep)
        )
        self.head = _convolution(width, 6 * channels)
        nn.init.normal_(self.head.weight, std=0.003)
        nn.init.zeros_(self.fine_input.weight[:, -1])  # denoising alone teaches nothing of the cue

    def forward(
        self, image: Tensor, level: Tensor, cue: Tensor, view: int = 0
    ) -> tuple[Tensor, Tensor]:
        """A correction to `image` `(B, C, H, W)`, and weights `(B, C, 2, H, W)` for its
        differences, given the `level` of its error and a second number `cue`, both `(B,)`.

        Each `view` from 0 to 7 shows the network the image in another orientation and at another
        place on its grids, so that their errors differ.
        """
        axes = [axis for axis, bit in ((-2, view), (-1, view ^ view >> 1)) if bit & 1]
        turns = bool((view >> 2 ^ view) & 1)
        image = image.flip(axes).mT if turns else image.flip(axes)
        (height, width), top, left = image.shape[-2:], view, 3 * view % STRIDE
        margins = left, -(left + width) % STRIDE, top, -(top + height) % STRIDE
        correction, weight = (
            part[..., top : top + height, left : left + width]
            for part in self._padded(_mirrored(image, margins), level, cue)
        )
        if turns:
            correction, weight = correction.mT, weight.mT.flip(2)
        return correction.flip(axes), weight.flip(axes)

    @torch.no_grad()
    def learn_from(self, other: "PriorNet") -> None:
        """Take the weights of `other`. If that is grey, they serve the first plane, brightness."""
        state, channels = other.state_dict(), self.coarse_input.in_channels
        if other.coarse_input.in_channels != channels:
            fine, coarse, head = (
                part.weight.clone() for part in (self.fine_input, self.coarse_input, self.head)
            )
            fine[:, :-2:channels], fine[:, -2:] = state["fine_input.weight"].split([4, 2], 1)
            coarse[:, :1] = state["coarse_input.weight"]
            corrections, weights = head.split([4 * channels, 2 * channels])
            corrections[::channels], weights[:2] = state["head.weight"].split([4, 2])
            state |= {"fine_input.weight": fine, "coarse_input.weight": coarse, "head.weight": head}
        self.load_state_dict(state)

    def _padded(self, image: Tensor, level: Tensor, cue: Tensor) -> tuple[Tensor, Tensor]:
        channels, dtype = image.shape[1], self.head.weight.dtype
        limit = per_sample(CONTRAST_LIMIT * level, image) if self.limits_contrast else None
        detail = _detail(image, limit, reach=3, block=1)
        blocks = [detail[..., i::2, j::2] for i in (0, 1) for j in (0, 1)]
        planes = [per_sample(n, image).expand_as(blocks[0][:, :1]) for n in (level, cue)]
        fine = _channels_last([*blocks, *planes]).to(dtype)
        broad = _channels_last([_detail(image, limit, reach=1, block=STRIDE)]).to(dtype)
        lowered = self.in_bfloat16 and torch.autocast(image.device.type, torch.bfloat16)
        with lowered or contextlib.nullcontext():
            maps = self._maps(fine, broad).to(image.dtype)
        correction = maps[:, : 4 * channels].unflatten(1, (2, 2, channels))
        correction = correction.permute(0, 3, 4, 1, 5, 2).reshape(image.shape)
        # Interpolated, since a map for each pixel of a block would drift into a checkerboard.
        weight = F.interpolate(maps[:, 4 * channels :].abs(), scale_factor=2.0, mode="bilinear")
        return correction, WEIGHT_UNIT * weight.unflatten(1, (channels, 2))

    def _maps(self, fine: Tensor, broad: Tensor) -> Tensor:
        fine = self.fine_before(self.fine_input(fine))
        middle = self.middle_before(self.down[0](fine))
        coarse = self.coarse(self.down[1](middle) + self.coarse_input(broad))
        middle = self.middle_after(middle + self.up[1](coarse))
        return self.head(self.fine_after(fine + self.up[0](middle)))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), _convolution(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class _GatedBlock(nn.Module):
    """Half of the features gate the others. Gates are relative to the root mean square of all at
    their pixel, so that the block scales with its input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, 2 * width), _convolution(width, width)

    def forward(self, x: Tensor) -> Tensor:
        features = self.first(x)
        size = torch.linalg.vector_norm(features, dim=1, keepdim=True) + FAINTEST
        values, gates = features.chunk(2, 1)
        gates = (gates / (size / (2 * math.sqrt(features.shape[1])))).sigmoid_()
        return self.second(values * gates).add_(x)


def _convolution(before: int, after: int) -> nn.Conv2d:
    return nn.Conv2d(before, after, 3, padding=1, bias=False)


def _detail(image: Tensor, limit: Tensor | None, reach: int, block: int) -> Tensor:
    """The means over squares of `block` pixels, each less the mean of those within `reach`.

    That is a mean of differences between pixels, and each of these is clipped at `limit`. Noise
    beside a strong edge then stays visible, as it would not if the result were clipped.
    """
    across = _detail_along_rows(image, limit, reach, block)
    down = _detail_along_rows(image.mT, limit, reach, block).mT
    return across + average_pool(down, (1, 2 * reach + 1), 1, (0, reach), count_include_pad=False)


def _detail_along_rows(image: Tensor, limit: Tensor | None, reach: int, block: int) -> Tensor:
    total = torch.zeros_like(image)
    for lag in range(block, min(block * reach + 1, image.shape[-1]), block):
        step = image[..., lag:] - image[..., :-lag]
        step = step if limit is None else step.clamp(-limit, limit)
        total[..., lag:] += step
        total[..., :-lag] -= step
    total = total if block == 1 else average_pool(total, block)
    before = torch.arange(total.shape[-1], device=image.device).clamp(max=reach)
    return total / (before + 1 + before.flip(0))


def _mirrored(image: Tensor, margins: tuple[int, ...]) -> Tensor:
    fits = min(image.shape[-2:]) >= STRIDE
    return F.pad(image, margins, "reflect" if fits else "replicate") if any(margins) else image


def _channels_last(parts: list[Tensor]) -> Tensor:
    """In a form that `vmap` takes."""
    return torch.cat([part.movedim(1, -1) for part in parts], -1).movedim(-1, 1)
