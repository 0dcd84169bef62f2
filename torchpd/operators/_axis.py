"""The rotation axis of a measured scan."""

import math
import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Pair, constant, ratio
from torchpd._core.checks import check_real, check_tensor
from torchpd.operators._beam import as_angles
from torchpd.operators._gaps import interpolated
from torchpd.operators._scanner import as_length

# All are tuned, on cut, shifted and noisy scans of phantoms and photographs.
MOST_AIR = 0.2  # of the peak: air may read this much, if it does so in every view and at both ends
AIR_DRIFT = 0.005  # of the peak
WIDEST_STEP = math.radians(6.1)  # views that lie further apart say little of those between them
WORST_MATCH = 0.1  # the share of their variation in which opposite views may differ
RIVAL = 2.0  # a match that is less than this many times as bad as the best is a rival
LARGEST_DOUBT = 1.0  # in detectors
REBINNINGS = 3  # of a fan, each about the axis that the last one gave
DOUBT = (
    "the rotation axis cannot be told from this scan: that needs air at both ends of every view, "
    "or fine detail in views half a turn apart"
)


class Axis(NamedTuple):
    centre: Tensor
    is_sure: bool


def estimate_centre(
    sinogram: Tensor,
    angles: int | Tensor,
    *,
    spacing: float = 1.0,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
) -> Tensor:
    """Find where the rotation axis of a parallel-beam or fan-beam scan falls on the detector.

    If the object stays within the detector, the centre of mass of the view at angle `θ` is
    `centre + a·cos θ + b·sin θ`, which least squares fits. Otherwise the axis is where views half a
    turn apart mirror each other. If neither settles it, a warning says that the answer is a guess.
    A fan is first rebinned into parallel views. Of a cone, give the row level with the source.

    Args:
        sinogram: `(B, C, A, D)`, or `(B, C, Z, A, D)` for a stack of slices. A NaN is left out.
        angles: As in `Radon`: radians, or a count.
        spacing: For a fan, as in `Radon`.
        source_distance: As in `Radon`. Giving it makes the beam a fan.
        detector_distance: For a fan, as in `Radon`.

    Returns:
        The `centre` `(B,)` to give to `Radon`.
    """
    check_tensor("sinogram", sinogram, "(B, C, A, D) or (B, C, Z, A, D)", (4, 5))
    check_real("estimate_centre", sinogram)
    turns = as_angles(angles, source_distance, detector_distance).cpu().double()
    planes, reach = sinogram.flatten(1, -3).cpu(), None
    if source_distance is not None:
        reach = as_length("source_distance", source_distance, positive=True)
        reach += as_length("detector_distance", detector_distance)
        reach /= as_length("spacing", spacing, positive=True)
    if turns.shape[-1] != planes.shape[2] or planes.shape[2] < 3:
        raise ValueError(
            f"a sinogram of shape {tuple(sinogram.shape)} has {planes.shape[2]} views, and needs "
            f"as many angles and at least 3; got {turns.shape[-1]} angles"
        )
    views = interpolated(planes, planes.isfinite()).sum(1).double()
    if not (views.sum((1, 2)) > 0).all():
        raise ValueError("sinogram must hold finite line integrals with a positive sum")
    found = [
        find_axis(*one, reach) for one in zip(views, turns.expand(len(views), -1), strict=True)
    ]
    if not all(axis.is_sure for axis in found):
        warnings.warn(f"{DOUBT}; the answer is only a guess", stacklevel=2)
    return constant(torch.stack([axis.centre for axis in found]), sinogram)


def find_axis(views: Tensor, angles: Tensor, reach: float | None = None) -> Axis:
    """Of finite `views` `(A, D)`, in double precision on the CPU.

    A fan's source is `reach` detectors away from the detector.
    """
    if reach is not None:
        return _of_fan(views, angles, reach)
    air = _level_of_air(views)
    by_mass = _by_mass(views if air is None else views - air, angles)
    if air is not None and by_mass.is_sure:
        return by_mass
    return _by_mirror(views, angles) or Axis(by_mass.centre, False)


def ends_of(views: Tensor) -> Pair:
    """What the two ends of the detector read, `(A, 2)`, and the deviation of the noise in that."""
    width = max(1, views.shape[1] // 64)
    ends = torch.stack([views[:, :width].mean(1), views[:, -width:].mean(1)], 1)
    # Each also sees some of the object. For Gaussian noise, the median of |x| is 0.6745 deviations.
    across = views.diff(2).abs().median() / (0.6745 * math.sqrt(6 * width))
    return ends, across.fmin(ends.diff(dim=0).square().mean(0).sqrt().max() / math.sqrt(2))


def _of_fan(views: Tensor, angles: Tensor, reach: float) -> Axis:
    """About a wrong axis, rebinning mostly turns the views, so they still show the right one."""
    last = views.shape[1] - 1
    axis = Axis(constant(last / 2, views), False)
    for _ in range(REBINNINGS):
        tilts = torch.atan((constant(torch.tensor([0, last]), views) - axis.centre) / reach)
        low, high = (reach * tilts.sin()).tolist()
        tilts = torch.asin((low + constant(torch.arange(int(high - low) + 1), views)) / reach)
        parallel, turns = _rebinned(views, angles, tilts, axis.centre + reach * tilts.tan())
        if min(parallel.shape) < 3:
            return Axis(axis.centre, False)
        found = find_axis(parallel, turns)
        tilt = torch.asin((low + found.centre.clamp(0, high - low)) / reach)
        axis = Axis(axis.centre + reach * tilt.tan(), found.is_sure)
    return axis


def _rebinned(views: Tensor, angles: Tensor, tilts: Tensor, places: Tensor) -> Pair:
    """Parallel views and their angles, from a fan's rays with these `tilts` and detector `places`.

    Only the views that the scan holds completely are returned.
    """
    if angles.max() - angles.min() + 1.5 * angles.sort().values.diff().max() >= 2 * math.pi:
        wanted = angles = angles.remainder(2 * math.pi)  # a whole turn goes on at both ends
        angles, views = (
            torch.cat([angles + k * 2 * math.pi for k in (-1, 0, 1)]),
            views.repeat(3, 1),
        )
    else:
        wanted = angles[(angles - tilts[-1] >= angles.min()) & (angles - tilts[0] <= angles.max())]
    angles, order = angles.sort()
    left = places.long().clamp(0, views.shape[1] - 2)
    columns = views[:, left].lerp(views[:, left + 1], places - left)[order]
    source = wanted[:, None] - tilts
    after = torch.searchsorted(angles, source).clamp(1, len(angles) - 1)
    share = ratio(source - angles[after - 1], angles[after] - angles[after - 1])
    return columns.gather(0, after - 1).lerp(columns.gather(0, after), share), wanted


def _level_of_air(views: Tensor) -> Tensor | None:
    """None unless both ends of the detector see only air."""
    (ends, noise), peak = ends_of(views), views.mean(0).max()
    air, (left, right) = ends.mean(), ends.mean(0)
    is_steady = ends.std(0).max() <= AIR_DRIFT * peak + 1.5 * noise
    is_level = (left - right).abs() <= AIR_DRIFT * peak + 5 * noise / math.sqrt(len(ends))
    return air if is_steady and is_level and air.abs() < MOST_AIR * peak else None


def _by_mass(views: Tensor, angles: Tensor) -> Axis:
    mass, moment = views.sum(1), views @ torch.arange(views.shape[1], device="cpu").double()
    waves = mass[:, None] * torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    inverse = torch.linalg.pinv(waves)
    fit = inverse @ moment
    misses = (waves @ fit - moment)[angles.argsort()]
    # Neighbouring views that miss alike, as under a drifting beam, count as one: (1 + ρ)/(1 − ρ).
    alike = (ratio(4 * misses.var(), misses.diff().square().mean()) - 1).clamp(1, len(angles))
    standard_error = misses.std() * alike.sqrt() * inverse[0].norm()
    return Axis(fit[0], bool(2 * standard_error < LARGEST_DOUBT))


def _by_mirror(views: Tensor, angles: Tensor) -> Axis | None:
    """None if no views lie half a turn apart."""
    step = angles.sort().values.diff().median().clamp(max=WIDEST_STEP)
    # A scan of half a turn stops one step short, so its ends meet half a step beyond each.
    wanted = torch.cat([angles, angles + step / 2])
    (first, miss), (second, other) = (_seen_at(views, angles, wanted + t) for t in (0, math.pi))
    is_seen = miss.maximum(other) <= 0.6 * step
    if not is_seen.any() or views.shape[1] < 16:
        return None
    first, second = first[is_seen], second[is_seen]
    # One pair of views matches by chance more easily than many do.
    overlap = max(8, views.shape[1] // (4 if len(first) < 8 else 16))
    # The blur takes 2 detectors from each end, and it makes the match smooth between detectors.
    blur = constant(torch.tensor([1, 4, 6, 4, 1]) / 16, views)[None, None]
    mismatch = _mismatch(*(F.conv1d(v[:, None], blur)[:, 0] for v in (first, second)))
    mismatch = mismatch[overlap - 1 : 1 - overlap]
    best = int(mismatch.argmin().clamp(1, len(mismatch) - 2))
    before, least, after = mismatch[best - 1 : best + 2]
    bend = before - 2 * least + after
    place = best + ratio(before - after, 2 * bend).clamp(-1, 1)
    # The matches that rival the best must all lie near it. With many pairs, noise averages out.
    margin = (RIVAL - 1) / math.sqrt(min(len(first), 100))
    rivals = (mismatch <= (1 + margin) * least).nonzero()
    reach = (rivals - place).abs().max() / 2 if len(rivals) else math.inf
    is_inside = least <= before.minimum(after)
    is_sure = is_inside and least * margin < WORST_MATCH and reach <= 2 * LARGEST_DOUBT
    return Axis((place + overlap - 1) / 2 + 2, bool(is_sure))


def _seen_at(views: Tensor, angles: Tensor, wanted: Tensor) -> Pair:
    """Views at the `wanted` angles, each on the line through the two nearest; and how far away the
    nearest is."""
    offsets = (angles - wanted[:, None] + math.pi).remainder(2 * math.pi) - math.pi
    nearest = offsets.abs().topk(2, largest=False).indices
    (a, b), (near, far) = offsets.gather(1, nearest).unbind(1), views[nearest].unbind(1)
    return near.lerp(far, ratio(a, a - b).clamp(min=-1)[:, None]), a.abs()


def _mismatch(first: Tensor, second: Tensor) -> Tensor:
    """For each `s`: how `first[:, j]` differs from `second[:, s − j]`, as a share of how they vary.

    It is 0 for mirror images, and about 1 for unrelated or blank views.
    """
    length, ones = 2 * first.shape[1] - 1, torch.ones_like(first)

    def convolved(a: Tensor, b: Tensor) -> Tensor:
        spectrum = (torch.fft.rfft(a, length) * torch.fft.rfft(b, length)).sum(0)
        return torch.fft.irfft(spectrum, length)

    squares = convolved(first**2 + second**2, ones)
    variation = squares - convolved(first + second, ones) ** 2 / (2 * convolved(ones, ones))
    floor = 1e-6 * variation.max()
    return ratio(squares - 2 * convolved(first, second) + floor, variation + floor)
