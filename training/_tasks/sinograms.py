"""What a measured sinogram shows of itself: whether it holds counts, and which detectors are dead.

Views are the axis before the last, and any axes before them are rows of the detector.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import median_filter

from torchpd.operators._axis import ends_of
from torchpd.operators._gaps import interpolated
from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import Array

# All are tuned, and are shares of the sinogram's peak or contrast.
STEADY = 0.03  # an end of the detector that sees only air varies no more from view to view
ABOVE_AIR = 0.1  # counts exceed those of air by no more, unless the beam is uneven
DEAD_JUMP = 0.03  # a dead detector's mean is at least this far from its neighbours'
BLANK = 0.25  # a plane with less of the best one's contrast hardly shows the object


def filled(values: Array) -> Array:
    """With straight lines across what is not finite, and zeros where nothing is."""
    lines = torch.from_numpy(np.array(values, np.result_type(values, np.float32)))[None, None]
    return interpolated(lines, lines.isfinite())[0, 0].nan_to_num(0, 0, 0).numpy()


def showing_object(planes: Iterable[Array]) -> Array:
    """The first of the `planes` `(A, D)` that is not blank."""
    planes = list(planes)
    contrasts = np.array([median_filter(filled(p), (1, 5), mode="mirror").std() for p in planes])
    return planes[int(np.argmax(contrasts >= BLANK * contrasts.max()))]


def counts_in_air(plane: Array, path: Path) -> Array | None:
    """For a `plane` `(A, D)` of counts, what each detector reads in air. None for line integrals.

    In counts air is brightest, and an end of the detector that sees only air stays the same.
    """
    raw = filled(_without_dead_ends(plane)).astype(float)
    views = median_filter(raw, (1, 5), mode="mirror")  # without dead detectors
    profile = views.mean(0)
    if min(views.shape) < 5 or not (contrast := np.ptp(profile)):
        return None
    ends = ends_of(torch.from_numpy(views))[0].numpy()
    noise = ends_of(torch.from_numpy(raw))[1].item()
    level, drift = ends.mean(0), ends.std(0)
    height = (level - profile.min()) / contrast
    is_steady = (height > 0.5) & (drift <= np.hypot(STEADY * contrast, 1.2 * noise))
    steady = level[is_steady]
    air = np.linspace(steady[0], steady[-1], len(profile)) if is_steady.any() else None
    is_top = air is not None and np.quantile(views - air, 0.99) <= ABOVE_AIR * contrast + 3 * noise
    slope = np.abs(profile[[0, -1]] - profile[[3, -4]])
    is_flat = is_steady & (slope <= STEADY * contrast + 3 * noise / np.sqrt(len(views)))
    if height.min() > 0.5:  # both ends are bright, as is the rim of a head that fills the detector
        is_whole = np.array_equal(plane, np.rint(plane), equal_nan=True)
        if not (is_top or is_whole or profile.min() < level.min() / 2):
            return None
    else:  # the axis may lie near the darker end, or that end may be air in line integrals
        dark = height.argmin()
        is_zero = abs(level[dark]) < 0.05 * contrast and drift[dark] <= 1.5 * drift[1 - dark]
        if is_zero or not (is_top and (is_flat & (height > 0.9)).any()):
            return None
    if is_top and is_flat.any() and level.max() > contrast / 2 > 1.5 * noise:
        return air
    raise Refusal(
        f"{path} is brightest at the ends of the detector, as raw counts are; give it as "
        "−log(counts / white), or give what air reads with `air` (0 for line integrals)"
    )


def _without_dead_ends(plane: Array) -> Array:
    """With NaN for zeros at an end of the detector, if they lie right beside its brightest values.

    In line integrals zeros are air, and the values beside them rise gradually.
    """
    plane = filled(plane)
    profile = plane.mean(0)
    if len(live := np.flatnonzero(plane.any(0))) > 3:
        for dead, edge in ((np.s_[: live[0]], live[:3]), (np.s_[live[-1] + 1 :], live[-3:])):
            if profile[edge].min() > (1 - ABOVE_AIR) * np.quantile(profile[live], 0.95):
                plane[:, dead] = np.nan
    return plane


def line_integrals(values: Array, air: Array | float | None) -> Array:
    """`values`, or with `air` the logarithm of those counts. What is to be left out is NaN."""
    values = values.astype(np.result_type(values, np.float32))
    if air is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = -np.log(values / np.asarray(air, values.dtype))
    values[~np.isfinite(values)] = np.nan
    return np.where(_is_stuck(filled(values))[..., None, :], np.nan, values)


def _is_stuck(views: Array) -> Array:
    """The detectors that hardly follow the object as it turns, and differ from their neighbours."""
    mean, spread = views.mean(-2), np.ptp(views, axis=-2)
    is_still = spread <= median_filter(spread, (1,) * (spread.ndim - 1) + (9,), mode="mirror") / 2
    expected = filled(np.where(is_still, np.nan, mean))
    peak = np.abs(expected).max()
    # Beyond the last detector that moves, air without noise is still too.
    moving = np.cumsum(~is_still, -1)
    is_inside = (moving > 0) & (moving < moving[..., -1:])
    is_off = np.where(is_inside, np.abs(mean - expected) > DEAD_JUMP * peak, mean > 2 * peak)
    is_stuck: Array = is_still & is_off & (peak > 0)
    return is_stuck
