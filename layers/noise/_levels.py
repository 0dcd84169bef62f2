"""The noise level of an image, from its finest detail, and that of any measurements."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import finite_part, flat, largest, per_sample, ratio, working_precision
from torchpd._core.checks import check_tensor
from torchpd._core.devices import average_pool
from torchpd.layers._measurements import Measurements
from torchpd.layers._smooth_fit import smooth_fit
from torchpd.operators._probing import probe

# These are tuned.
ORDER = 6  # of the differences that take the image out and leave the noise
SMOOTHING, FITS = 0.02, 3  # with an operator: the weight and the number of smooth fits taken out
GRAINY = 0.2  # the quantile of blocks that shows a camera's grain
# Fine detail over coarse: of a shot at full size, and of a finished picture.
SOFT, CRISP = 0.23, 0.3
GRAIN_GAIN = 2.5  # cameras smooth quiet blocks most, so these show too little of the grain
SEED = 918_273  # not a common one, or the known noise would follow a user's random mask
BLOCK, QUIET = 8, 0.1  # the side of a block, and the part of them that counts as quiet
SAMPLED = 2**18  # differences, from which a robust level is taken
# Derived: quantiles of |z|, for a standard normal z.
MEDIAN_OF_HALF_NORMAL, TWENTIETH_OF_HALF_NORMAL = 0.6744897501960817, 0.06270677794321378
OUTLYING = 8.0  # deviations; derived: noise stays below this even if the first guess is half of it
STRONG_EDGE = 30.0  # deviations; tuned: a camera's grain varies less than this over a photograph
# Fine detail of the median block over that of a quiet one; all tuned. Noise alone gives 1.2 to
# 1.4, a camera's strong grain up to 1.7, and most textures more.
EVEN, UNEVEN, TEXTURED = 1.35, 1.5, 1.85
# Tuned: over nine blocks, a third of textures look even by chance; over 49, a thirteenth do.
FEW_BLOCKS, ENOUGH_BLOCKS = 9, 49
EVENNESS_FACTORS = 0.36, 1.2  # on the level of the grain, for the least and the most even detail
# Fine detail over coarse in quiet blocks; measured on white noise over a photograph, and on
# noise that is correlated over 0.7 pixels.
WHITE, SMOOTH = 0.85, 0.25


def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation `(B,)` of white Gaussian noise in each image.

    It is the scaled median of sixth differences along `H` and `W`. Those keep the highest
    frequencies, where a photograph has little detail. Noise that compression has smoothed reads too
    low.

    Args:
        y: Images `(B, C, H, W)`, or frames or volumes `(B, C, T, H, W)`. One image `(C, H, W)`
            gives one number.
    """
    check_tensor("y", y, "(B, C, H, W), (B, C, T, H, W) or (C, H, W)", (3, 4, 5))
    if y.ndim == 3:
        return estimate_noise(y[None])[0]
    detail, gain = sixth_differences(y)
    return _median(detail) / (MEDIAN_OF_HALF_NORMAL * gain)


def robust_noise(y: Tensor, most_flat: float = 0.5) -> Tensor:
    """`estimate_noise` without strong edges and flat areas, however much of `y` they cover.

    The smallest differences give a first guess, and those far above it are left out. If more than
    the part `most_flat` is exactly flat, the picture counts as a drawing without noise.
    """
    detail, gain = sixth_differences(y)
    return robust_level(detail[:, :: detail.shape[1] // SAMPLED | 1], most_flat) / gain


def robust_level(sizes: Tensor, most_flat: float = 0.5) -> Tensor:
    """The deviation `(B,)` of the normal values among `sizes` `(B, n)`, zeros and outliers."""
    ordered = sizes.sort(dim=1).values
    size, zeros = ordered.shape[1], (ordered == 0).sum(1, keepdim=True)

    def quantile(part: float, end: Tensor | int) -> Tensor:
        return ordered.gather(1, (zeros + part * (end - zeros - 1)).long().clamp(0, size - 1))

    guess = quantile(0.05, size) / TWENTIETH_OF_HALF_NORMAL
    middle = quantile(0.5, (ordered <= OUTLYING * guess).sum(1, keepdim=True))
    return (middle * (zeros <= most_flat * size))[:, 0] / MEDIAN_OF_HALF_NORMAL


def sixth_differences(y: Tensor) -> tuple[Tensor, float]:
    """The sizes `(B, n)` of sixth differences, and the deviation that unit noise has in them."""
    detail, variance = working_precision(y).real, 1.0
    for axis in (-2, -1):
        order = min(ORDER, y.shape[axis] - 1)
        detail, variance = detail.diff(order, axis), variance * math.comb(2 * order, order)
    return flat(detail).abs() * (variance > 1), math.sqrt(variance)


def brightness(y: Tensor) -> Tensor:
    """Of three colours, scaled to keep white noise at its level. Other channels stay apart."""
    return y.real.sum(1, keepdim=True) / math.sqrt(3) if y.shape[1] == 3 else y.real


class Grain(NamedTuple):
    """Of a photograph's brightness, each `(B,)`: the level of its `fine` detail, that of its quiet
    blocks at half the resolution, where a camera's grain is, and its `softness`, about 0 to 1.

    A shot at full size is softer than its pixels, and its quiet blocks hold grain. In a crisp
    picture they hold texture.
    """

    fine: Tensor
    coarse: Tensor
    softness: Tensor

    @property
    def level(self) -> Tensor:
        return self.fine.maximum(GRAIN_GAIN * self.softness * self.coarse)


def grain_of(y: Tensor, robust: bool = True) -> Grain:
    """For `y` `(B, C, H, W)`. White noise has its deviation as the level.

    Strong edges make a picture look crisp whatever its noise. So a `robust` estimate also asks
    how evenly the finest detail is spread: noise is the same everywhere, and texture is not.
    Models stored up to format 4 learned without that.
    """
    y = working_precision(brightness(y))
    level = robust_noise(y) if robust else estimate_noise(y)
    if min(y.shape[2:]) <= ORDER:
        return Grain(level, level, torch.zeros_like(level))
    fine, coarse = (v.diff(2, 2).diff(2, 3).abs() for v in (y, average_pool(y, 2)))
    fine, coarse = fine / 6, coarse / 3  # so that white noise keeps its deviation
    softness = _ramp(ratio(flat(fine).mean(1), flat(coarse).mean(1)), CRISP, SOFT)
    (grain,) = _block_quantiles(coarse, _noise_like(coarse) if robust else coarse > 0, GRAINY)
    if robust:
        quiet, grainy, median = _block_quantiles(fine, fine > 0, QUIET, GRAINY, 0.5)
        unevenness = ratio(median, quiet).clamp(min=1)
        softness = softness.square() * (TEXTURED / unevenness).square().clamp(*EVENNESS_FACTORS)
        is_noise = _ramp(unevenness, UNEVEN, EVEN) * _ramp(ratio(grainy, grain), WHITE, SMOOTH)
        blocks = math.prod(side // BLOCK for side in fine.shape[2:])
        trust = min(1.0, max(0.0, (blocks - FEW_BLOCKS) / (ENOUGH_BLOCKS - FEW_BLOCKS)))
        softness = softness.maximum(trust * is_noise)
    return Grain(level, grain, softness)


def _noise_like(sizes: Tensor) -> Tensor:
    """Which of `sizes` are neither zero nor a strong edge, which may cross nearly every block."""
    some = flat(sizes)[:, :: sizes.shape[1:].numel() // SAMPLED | 1]
    return (sizes > 0) & (sizes <= per_sample(STRONG_EDGE * robust_level(some, 1), sizes))


def _ramp(value: Tensor, zero_at: float, one_at: float) -> Tensor:
    return ((value - zero_at) / (one_at - zero_at)).clamp(0, 1)


def noise_in_measurements(given: Measurements) -> Tensor:
    """The deviation `(B,)` of white noise in `y`, or in each part of a complex one.

    What no smooth image explains is mostly noise, above all in its quietest blocks. These are
    compared with what the same fit leaves of known noise. Entries that are exactly zero count as
    not measured, and those at the maximum as clipped.
    """
    y, A = finite_part(given.y), given.finite_operator
    is_measured = y != 0
    counts = is_measured & (y.abs() < per_sample(largest(y), y.real))

    def unexplained(values: Tensor) -> Tensor:
        for _ in range(FITS):
            back = A.adjoint(values)
            values = values - A(
                smooth_fit(given, back / per_sample(given.norm**2, back), SMOOTHING)
            )
        return values

    def compared(values: Tensor, known: Tensor, part: float) -> Tensor:
        return ratio(*(_block_quantiles(v.abs(), counts, part)[0] for v in (values, known)))

    known = probe(y[:1], SEED) * is_measured * (math.sqrt(2) if y.is_complex() else 1)
    left = unexplained(y), unexplained(known)
    # Compression can leave no noise at all in the quietest blocks.
    level = compared(*left, QUIET).maximum(compared(*left, 0.5) / 2)
    # Each of these reads too high, since each sees some of the image.
    level = level.minimum(compared(y, known, QUIET))
    if y.ndim != 4 or min(y.shape[2:]) <= ORDER:
        return level
    is_whole = flat(is_measured).to(level.dtype).mean(1) > 0.99
    return torch.where(is_whole, level.minimum(estimate_noise(y)), level)


def _block_quantiles(values: Tensor, counts: Tensor, *parts: float) -> list[Tensor]:
    """Quantiles `(B,)` of the means over blocks of the entries that count."""
    is_planar = values.ndim > 2 and min(values.shape[-2:]) >= BLOCK
    shape = values.shape[-2:] if is_planar else (1, values.shape[1:].numel())
    block = (BLOCK, BLOCK) if is_planar else (1, min(BLOCK**2, shape[1]))
    planes = values.shape[1:].numel() // math.prod(shape)  # an empty batch could not infer them
    sums, sizes = (
        flat(average_pool(v.reshape(v.shape[0], planes, *shape), block))
        for v in (values * counts, counts.to(values.dtype))
    )
    is_filled = sizes > sizes.mean(1, keepdim=True) / 2
    ordered = ratio(sums, sizes).where(is_filled, -1).sort(dim=1, descending=True).values
    places = (((1 - part) * is_filled.sum(1, keepdim=True)).long() for part in parts)
    return [ordered.gather(1, place)[:, 0].clamp(min=0) for place in places]


def _median(values: Tensor) -> Tensor:
    """The lower one. PyTorch's own is refused by deterministic CUDA, since it gives an index."""
    if values.is_cpu:
        return values.median(dim=1).values
    return values.sort(dim=1).values[:, (values.shape[1] - 1) // 2]
