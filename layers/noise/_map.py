"""How much noise a picture may have at each pixel, judged from the picture alone."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import per_sample, ratio
from torchpd._core.devices import average_pool
from torchpd.layers.noise._levels import (
    ORDER,
    SAMPLED,
    brightness,
    grain_of,
    robust_level,
    sixth_differences,
)

FLAT = 5  # tuned: the side of a square of equal pixels, which noise does not give
# All tuned, on real shots and on simulated photon counts. Estimates are raised to what a camera's
# grain reaches in places, since too low a one would put noise back.
MARGIN = 1.25
CORRELATION = 4.0  # pixels, for noise with no fine detail at all
DARK = 0.05  # the quantile of the brightness that counts as black
OCTAVES = 16  # of brightness above black, in units of the noise, that each get their own level
FEWEST = 50  # pixels that an octave needs for an estimate
PHOTON_SIZE = 2.0  # at most, in units of the noise in the dark


def saturated(y: Tensor) -> Tensor:
    """Which pixels of `y` `(B, C, ..., H, W)` lie in or touch a flat area, free of noise."""
    if y.ndim < 3 or min(y.shape[-2:]) < FLAT:
        return torch.zeros_like(y, dtype=torch.bool)

    def all_along(is_true: Tensor, size: int, axis: int) -> Tensor:
        count = is_true.shape[axis] - size + 1
        result = is_true.narrow(axis, 0, count).clone()
        for shift in range(1, size):
            result &= is_true.narrow(axis, shift, count)
        return result

    rows = all_along(y[..., 1:] == y[..., :-1], FLAT - 1, -1)
    column = all_along(y[..., 1:, : 1 - FLAT] == y[..., :-1, : 1 - FLAT], FLAT - 1, -2)
    outside = ~F.pad(all_along(rows, FLAT, -2) & column, (FLAT - 1,) * 4)
    is_flat = ~all_along(all_along(outside, FLAT, -1), FLAT, -2)
    if is_flat.any():
        # No square fits into the corners of an area, so it grows over its equal neighbours.
        for axis in (-1, -2) * (FLAT - 1):
            count = y.shape[axis] - 1
            is_same = y.narrow(axis, 0, count) == y.narrow(axis, 1, count)
            before, after = is_flat.narrow(axis, 0, count), is_flat.narrow(axis, 1, count)
            joined = is_same & (before | after)
            before |= joined
            after |= joined
        # Its rim has too few noisy neighbours for a model to do better than the measurement.
        is_flat = ~all_along(all_along(~F.pad(is_flat, (1,) * 4), 3, -1), 3, -2)
    return is_flat


def noise_map(y: Tensor, least: float = 0.0) -> tuple[Tensor, Tensor]:
    """A generous deviation for each pixel of `y` `(B, C, ..., H, W)`, and the number of pixels
    `(B,)` over which the noise is correlated. The usual level is at least `least`."""
    planes = y.real.flatten(1, -3) if y.ndim > 3 else y.real[:, None]
    grain = grain_of(planes)
    level = grain.level.clamp(min=least)
    correlation = CORRELATION - (CORRELATION - 1) * ratio(grain.fine, grain.level)
    growth = torch.ones_like(brightness(planes))
    if min(y.shape[-2:]) > ORDER:
        for sample, picture in enumerate(brightness(planes)):
            growth[sample] = _growth(picture, grain.fine[sample], level[sample])
    levels = MARGIN * per_sample(level, planes) * growth
    return levels.expand_as(planes).reshape(y.shape), correlation.where(grain.level > 0, 1)


def _growth(picture: Tensor, fine: Tensor, level: Tensor) -> Tensor:
    """The factor by which noise exceeds the picture's usual, among pixels of each brightness.

    The variance of photon noise grows in proportion to the light, and that bounds the factor.
    """
    smooth, rim = average_pool(picture[None], 3, 1, 1, count_include_pad=False)[0], ORDER // 2
    details, gain = sixth_differences(picture[None])
    some = slice(None, None, details.shape[1] // SAMPLED | 1)
    shown = smooth[..., rim:-rim, rim:-rim].flatten()[some]
    black = shown.kthvalue(int(DARK * len(shown)) + 1).values

    def octave_of(values: Tensor) -> Tensor:
        return ratio(values - black, level).clamp(1, 2 ** (OCTAVES - 1)).log2().long()

    factors, octaves, details = picture.new_ones(OCTAVES), octave_of(shown), details[0, some]
    for octave in octaves.unique().tolist():
        own = details[(octaves == octave) & (details > 0)]
        most = (1 + PHOTON_SIZE * 2 ** (octave + 1)) ** 0.5
        if len(own) >= FEWEST:
            factors[octave] = ratio(robust_level(own[None])[0] / gain, fine).clamp(1, most)
    return factors[octave_of(smooth)]
