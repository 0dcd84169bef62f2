"""Reconstructs one image or volume of any size, from measurements scaled to about [0, 1]."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import scipy.fft
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from torchpd.layers import LearnedTV
from torchpd.layers._consistency import ESTIMATE_MARGIN, complaint_about, projected
from torchpd.layers._measurements import Measurements
from torchpd.layers._noise import grain_of, noise_in_measurements
from torchpd.layers._noise_map import noise_map, saturated
from torchpd.operators import MRI, Convolution, Mask, Operator, Radon, estimate_coils
from torchpd.training._options import RunOptions
from torchpd.training._restore.clipping import unclipped
from torchpd.training._restore.evaluate import classical_tv, usual_weight

TEXTURED = 2.25  # times the fine level: the most that white noise on a texture gives at half size
TILE, OVERLAP = 512, 48
TESTED_OVERLAP = 32  # the largest window of the noise tests, so that tiles share their grids
LARGEST_WHOLE = 2048**2  # pixels of a result; beyond them a local operator is inverted in tiles
THIN = 12  # a volume with fewer planes has too few rows to denoise from the side
UNLIKE = 2.0  # colours whose noise differs by more than this factor are denoised one by one
SEAM = 3.0  # a wrapping image's seam has at most this times the energy of the steps beside it
LOCAL_PADDINGS = ("zeros", "reflect")
LEAST_WHITE, SHARED = 3 / 255, 1.2
QUANTUM = 1 / 255  # differences in noise below this may come from rounding


@functools.cache
def shipped(name: str) -> LearnedTV:
    return LearnedTV.pretrained(name)


def restoring_model(is_colour: bool) -> LearnedTV:
    return shipped("restore-color" if is_colour else "restore-gray")


@dataclass(frozen=True)
class Measured:
    """`y` `(C, [Z,] H, W)`, the `noise` `(C,)` in each channel, and what else a task needs.

    `mask` and `coils` have the shape of `y`. `spacing` is a volume's. `is_3d` says that k-space
    is transformed along its depth too. With `is_floor`, the noise is still to be estimated, and is
    taken to be at least `noise`.
    """

    y: Tensor
    noise: Tensor
    weight: float | None = None
    mask: Tensor | None = None
    coils: Tensor | None = None
    radon: Radon | None = None
    spacing: tuple[float, ...] | None = None
    has_coils: bool = False
    is_3d: bool = False
    is_floor: bool = False

    def channels(self, part: slice) -> "Measured":
        return dataclasses.replace(self.within(part), noise=self.noise[part])

    def within(self, window: Any) -> "Measured":
        mask = None if self.mask is None else self.mask[window]
        return dataclasses.replace(self, y=self.y[window], mask=mask)


@dataclass(frozen=True)
class Restorer:
    """Without a `model` it takes a shipped one, or classical TV if `is_classical`.

    With `is_crop`, a blurred image is part of a larger scene, unless it wraps around. `is_told`
    says that the user gave the noise, and `strength` multiplies it. `found` gathers the levels
    that were given to a model, or that a blind one took away. If it `is_consistent`, a model's
    results are made to agree with the measurements, and `complaints` gathers what the user should
    hear of that, each after its gravity.
    """

    options: RunOptions
    model: LearnedTV | None
    device: torch.device
    iterations: int | None = None
    is_crop: bool = False
    is_classical: bool = False
    is_told: bool = False
    strength: float = 1.0
    is_consistent: bool = True
    found: list[float] = field(default_factory=list)
    complaints: list[tuple[float, str]] = field(default_factory=list)

    @property
    def takes_level(self) -> bool:
        """Whether a model is told the noise. One without stages learned an operator without it."""
        if self.model is None:
            return not self.is_classical
        return self.options.task == "denoise" or bool(self.model.stages)

    @torch.no_grad()
    def __call__(self, given: Measured) -> Tensor:
        """The image `(C, [Z,] H, W)`, on the CPU."""
        y, task = given.y, self.options.task
        is_shipped = self.model is None and not self.is_classical
        if is_shipped and len(y) > 1 and not given.has_coils and (y == y[:1]).all():
            x = self(given.channels(slice(1)))  # its colours share their noise
            return x.expand(len(y), *x.shape[1:])
        if task == "denoise":
            return self._denoised(y, given.noise)
        reach = OVERLAP + (max(self._blur("valid").kernel.shape) if task == "deblur" else 0)
        if task == "deblur" and self.is_crop and not _wraps(y):
            return _in_tiles(lambda window: self._deblurred_crop(given.within(window)), y, reach)
        factor = self.options.factor if task == "superres" else 1
        if y.shape[-2] * y.shape[-1] * factor**2 > LARGEST_WHOLE and self._is_local(given):
            return _in_tiles(lambda window: self._inverted(given.within(window)), y, reach, factor)
        return self._inverted(given).cpu()

    def _is_local(self, given: Measured) -> bool:
        """Whether each part of the image is settled by the measurements near it."""
        task = self.options.task
        if task == "inpaint" and given.mask is not None:
            return bool(F.max_pool2d(given.mask.float(), OVERLAP, ceil_mode=True).all())
        return task == "superres" or (task == "deblur" and self.options.padding in LOCAL_PADDINGS)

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
            return torch.cat(
                [self._denoised(*pair) for pair in zip(y[:, None], noise[:, None], strict=True)]
            )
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

        def in_tile(at: Any) -> Tensor:
            return self._consistent(x[at][None], y[at][None], None, levels[at], correlation)[0]

        return _in_tiles(in_tile, y, TESTED_OVERLAP)

    def _consistent(
        self,
        x: Tensor,
        y: Tensor,
        operator: Operator | None,
        noise: Tensor | float,
        correlation: Tensor | float = 1.0,
    ) -> Tensor:
        if not self.is_consistent:
            return x
        factor = max(1, self.strength) if self.takes_level else 1
        result = projected(x, y, operator, factor * noise, correlation)
        if (complaint := complaint_about(result)) is not None:
            self.complaints.append(
                (result.correction.item() if result.agrees else math.inf, complaint)
            )
        return result.x

    def _denoised_blindly(self, model: LearnedTV, y: Tensor, hint: float) -> Tensor:
        """It takes a level only as a hint. So a lower strength puts noise back, and a higher one
        takes away the further variance as white noise."""
        if not self.is_told:
            hint = max(hint, grain_of(y[None]).level.item())
        x = self._denoised_in_tiles(model, y, hint)
        noisy = max(1, y.numel() - int(saturated(y).count_nonzero()))
        self.found.append(level := torch.dist(x, y).item() / math.sqrt(noisy))
        if self.strength <= 1:
            return x.lerp_(y, 1 - self.strength)
        further = level * math.sqrt(self.strength**2 - 1)
        return self._denoised_in_tiles(restoring_model(len(y) == 3), x, further)

    def _denoised_in_tiles(self, model: LearnedTV, y: Tensor, level: float) -> Tensor:
        return _in_tiles(lambda at: self._learned(model, y[at][None], None, level)[0], y, OVERLAP)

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

    def _learned(
        self, model: LearnedTV, y: Tensor, operator: Operator | None, noise: float | None
    ) -> Tensor:
        """A colour model takes each channel of any other image as a grey picture."""
        is_grey = model.channels == 3 and y.shape[1] == 1 and not model.blind
        y = y.expand(-1, 3, *y.shape[2:]) if is_grey else y
        x = model.to(self.device)(
            y.to(self.device), operator, noise=noise, iterations=self.iterations
        )
        return x.mean(1, keepdim=True) if is_grey else x

    def _inverted(self, given: Measured) -> Tensor:
        y = given.y[None].to(self.device)
        return self._solved(y, self._operator(y, given), given)[0]

    def _solved(self, y: Tensor, operator: Operator, given: Measured) -> Tensor:
        if self.is_classical:
            return self._classical(y, operator, given)
        model = self.model or restoring_model(y.shape[1] == 3 and not isinstance(operator, MRI))
        level = given.noise.median().item() if self.takes_level else 0.0
        if given.is_floor or not self.takes_level:
            in_each_part = noise_in_measurements(Measurements(y, operator, None)).item()
            level = max(level, in_each_part * math.sqrt(1 + y.is_complex()))
        if self.takes_level:
            self.found.append(level)
        x = self._learned(model, y, operator, self.strength * level if self.takes_level else None)
        margin = 1 if self.is_told and self.takes_level else ESTIMATE_MARGIN
        return self._consistent(x, y, operator, margin * level)

    def _classical(self, y: Tensor, operator: Operator, given: Measured) -> Tensor:
        weight = given.weight
        if weight is None:
            weight = usual_weight(y, operator, 255 * given.noise.median().item())
        return classical_tv(y, operator, self.strength * weight, given.spacing, self.iterations)

    def _blur(self, padding: str) -> Convolution:
        return self.options.forward_model().convolution(padding, self.device)

    def _deblurred_crop(self, given: Measured) -> Tensor:
        """Solves for the scene beyond the borders too, and leaves that out."""
        y, blur = given.y[None].to(self.device), self._blur("valid")
        sides = zip(blur.kernel.shape, y.shape[-blur.kernel.ndim :], strict=True)
        inside: Any = (..., *(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in sides))
        if self.model is None or self.model.stages:
            return self._solved(y, blur, given)[inside][0]
        # It learned on images that wrap, so it gets the scene with such a border.
        wrapping = self._blur("circular")
        scene = wrapping(self._classical(y, blur, given))
        scene[inside] = y
        return self._solved(scene, wrapping, given)[inside][0]

    def _operator(self, y: Tensor, given: Measured) -> Operator:
        task = self.options.task
        if task in ("inpaint", "mri"):
            assert given.mask is not None
            mask = given.mask[None].to(self.device)
            if task == "inpaint":
                return Mask(mask)
            return _scanner(y, mask, given)
        if given.radon is not None:
            return given.radon
        operator = self.options.forward_model().operator(
            y.shape[2:], torch.Generator(), self.device
        )
        assert operator is not None
        return operator


def _scanner(y: Tensor, mask: Tensor, given: Measured) -> MRI:
    dimensions = 3 if given.is_3d else 2
    coils = None
    if given.coils is not None:  # frames share those of the first
        coils = given.coils[None] if given.is_3d or y.ndim == 4 else given.coils[None, :, 0]
        coils = coils.to(y.device, y.dtype)
    elif given.has_coils:
        coils = estimate_coils(y, dimensions=dimensions)
    return MRI(mask, coils, dimensions=dimensions)


def _is_white(y: Tensor, level: float) -> bool:
    """Whether colours of this noise `level` have it independently, and no coarser grain. A camera
    shares its finest noise among them, which makes that of the brightness √3 times as high."""
    if level < LEAST_WHITE:
        return False
    grain = grain_of(y[None])
    return bool(grain.fine < SHARED * level and grain.coarse <= TEXTURED * grain.fine)


def _wraps(y: Tensor) -> bool:
    """Whether opposite borders meet as smoothly as neighbours do, as after a circular blur."""
    for axis in (-2, -1):
        if y.shape[axis] < 4:
            return False
        steps = y.index_select(axis, torch.arange(-2, 2) % y.shape[axis]).diff(dim=axis)
        before, seam, after = steps.square().movedim(axis, 0).flatten(1).mean(1)
        if seam > SEAM * (before + after) / 2:
            return False
    return True


def _in_tiles(restore: Callable[[Any], Tensor], y: Tensor, overlap: int, factor: int = 1) -> Tensor:
    """The image, `factor` times the size of `y`, from overlapping windows: memory stays bounded."""
    x, side = torch.empty(*y.shape[:-2], *(factor * n for n in y.shape[-2:])), -(-TILE // factor)
    corners = list(itertools.product(*(range(0, n, side) for n in y.shape[-2:])))
    for corner in tqdm(corners, unit="tile", delay=2, leave=False, disable=None):
        window = (slice(max(0, at - overlap), at + side + overlap) for at in corner)
        (rows, columns), (kept_rows, kept_columns) = (
            [slice(factor * at, factor * (at + side)) for at in starts]
            for starts in (corner, [min(at, overlap) for at in corner])
        )
        x[..., rows, columns] = restore((..., *window))[..., kept_rows, kept_columns]
    return x
