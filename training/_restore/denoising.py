"""Denoises an image or a volume, and picks the shipped model that suits its noise."""

import math

import scipy.fft
import torch
from torch import Tensor

from torchpd.layers.learned._base import Model
from torchpd.layers.noise._levels import grain_of
from torchpd.layers.noise._map import noise_map, saturated
from torchpd.training._restore.clipping import unclipped
from torchpd.training._restore.restorer import Restorer, restoring_model, shipped
from torchpd.training._restore.tiles import OVERLAP, in_tiles
from torchpd.training._tasks.base import Measured, Window

TESTED_OVERLAP = 32  # derived: the largest window of the noise tests, so tiles share their grids
QUANTUM = 1 / 255  # derived: differences in noise below this may come from rounding
# The rest are tuned.
THIN = 12  # a volume with fewer planes has too few rows to denoise from the side
UNLIKE = 2.0  # colours whose noise differs by more than this factor are denoised one by one
LEAST_WHITE = 3 / 255  # weaker noise is left to the camera model
SHARED = 1.2  # colours share their noise if the brightness has this times their own level
TEXTURED = 2.25  # white noise on a texture looks at most this much stronger at half size


class Denoiser(Restorer):
    def _restored(self, given: Measured) -> Tensor:
        return self._denoised(given.y, given.noise)

    def _denoised(self, y: Tensor, noise: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self._denoised(y.real, noise), self._denoised(y.imag, noise))
        if y.ndim == 4:
            return self._denoised_volume(y, noise)
        is_colour = len(y) == 3 and bool(noise.max() <= UNLIKE * noise.min() + QUANTUM)
        level = noise.median().item()
        if (model := self.model) is None:
            is_white = self.is_told or (is_colour and _is_white(y, level))
            model = restoring_model(is_colour) if is_white else shipped("camera")
        if len(y) not in (1, model.channels) or (len(y) == 3 and not (is_colour or self.model)):
            channels = zip(y[:, None], noise[:, None], strict=True)
            return torch.cat([self._denoised(*channel) for channel in channels])
        if model.blind:
            return self._consistent_plane(self._denoised_blindly(model, y, level), y, noise)
        self.found.append(level)
        x = self._denoised_in_tiles(model, y, self.strength * level)
        x = self._consistent_plane(x, y, noise)
        return x if self.model else unclipped(x, y, min(1, self.strength) * level)

    def _consistent_plane(self, x: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        """The denoised `x` `(C, H, W)`, for white `noise` `(C,)` if the user gave it."""
        if not self.is_consistent:
            return x
        correlation: Tensor | float = 1.0
        if self.is_told:
            levels = noise[None, :, None, None].expand(1, *y.shape)
        else:
            levels, correlation = noise_map(y[None], noise.max().item())

        def in_tile(at: Window) -> Tensor:
            return self._consistent(x[at][None], y[at][None], None, levels[at], correlation)[0]

        return in_tiles(in_tile, y, TESTED_OVERLAP)

    def _denoised_blindly(self, model: Model, y: Tensor, hint: float) -> Tensor:
        """A blind model takes a level only as a hint, so `strength` cannot act through the level.

        A strength under 1 mixes the input back in. One over 1 denoises again, for white noise.
        """
        if not self.is_told:
            hint = max(hint, grain_of(y[None]).level.item())
        x = self._denoised_in_tiles(model, y, hint)
        noisy = max(1, y.numel() - int(saturated(y).count_nonzero()))
        self.found.append(level := torch.dist(x, y).item() / math.sqrt(noisy))
        if self.strength <= 1:
            return x.lerp_(y, 1 - self.strength)
        further = level * math.sqrt(self.strength**2 - 1)
        return self._denoised_in_tiles(restoring_model(len(y) == 3), x, further)

    def _denoised_in_tiles(self, model: Model, y: Tensor, level: float) -> Tensor:
        return in_tiles(lambda at: self._learned(model, y[at][None], None, level)[0], y, OVERLAP)

    def _denoised_volume(self, y: Tensor, noise: Tensor) -> Tensor:
        """The mean over several ways to cut it into planes, whose errors partly cancel."""

        def by_planes(volume: Tensor, axis: int) -> Tensor:
            return torch.stack([self._denoised(p, noise) for p in volume.unbind(axis)], axis)

        x = by_planes(y, 1)
        if y.shape[1] >= THIN:
            x.add_(by_planes(y, 2)).add_(by_planes(y, 3)).div_(3)
        else:
            # An orthonormal transform along the depth keeps the noise white.
            cosines = by_planes(torch.from_numpy(scipy.fft.dct(y.numpy(), axis=1, norm="ortho")), 1)
            x.add_(torch.from_numpy(scipy.fft.idct(cosines.numpy(), axis=1, norm="ortho"))).div_(2)
        for depth in range(y.shape[1]):
            x[:, depth] = self._consistent_plane(x[:, depth], y[:, depth], noise)
        return x


def _is_white(y: Tensor, level: float) -> bool:
    """Whether colours of this noise `level` have it independently, and no coarser grain. A camera
    shares its finest noise among them, which makes that of the brightness √3 times as high."""
    if level < LEAST_WHITE:
        return False
    grain = grain_of(y[None])
    return bool(grain.fine < SHARED * level and grain.coarse <= TEXTURED * grain.fine)
