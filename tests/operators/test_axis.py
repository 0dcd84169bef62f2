"""The rotation axis is found, or said to be a guess."""

import math

import pytest
import skimage.data
import skimage.transform
import torch
from support import close, randn

from torchpd.operators import Radon, estimate_centre

PHANTOM = torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96)))


def scan(views, degrees, detectors, centre, noise=0.01, **fan):
    angles = torch.arange(views).double() * math.radians(degrees) / views
    y = Radon(96, angles, detectors, centre=centre, **fan)(PHANTOM[None, None])
    return y + noise * y.max() * randn(*y.shape), angles


@pytest.mark.parametrize(
    ("views", "degrees", "detectors", "centre"),
    [
        (90, 360, 96, 14.0),
        (45, 360, 64, 55.3),  # no two views are exactly opposite
        (90, 180, 72, 40.25),
        (91, 182, 60, 24.6),
        (60, 270, 72, 30.2),
        (40, 120, 140, 62.7),
    ],
)
def test_the_object_may_leave_the_detector(views, degrees, detectors, centre):
    y, angles = scan(views, degrees, detectors, centre)
    y[..., 33] = torch.nan
    order = torch.randperm(views)
    close(estimate_centre(y[:, :, order], angles[order]), centre, 0.25)


@pytest.mark.parametrize(
    "geometry",
    [(90, 360, 96, 14.0), (20, 360, 140, 75.2), (90, -230, 72, 40.25), (60, 200, 140, 60.0)],
)
def test_the_axis_of_a_fan(geometry):
    fan = {"source_distance": 100.0, "detector_distance": 50.0, "spacing": 1.5}
    y, angles = scan(*geometry, **fan)
    close(
        estimate_centre(y, len(angles) if geometry[1] == 360 else angles, **fan), geometry[3], 0.2
    )


def test_a_fan_that_turns_by_less_than_its_width_gives_a_guess():
    with pytest.warns(UserWarning, match="only a guess"):
        estimate_centre(*scan(30, 10, 140, 62.7, source_distance=100.0), source_distance=100.0)


def test_a_drifting_beam_in_a_short_scan_gives_a_guess():
    y, angles = scan(120, 50, 140, 62.7, noise=0.001)
    close(estimate_centre(y, angles), 62.7, 0.5)
    with pytest.warns(UserWarning, match="only a guess"):
        slope = 0.02 * torch.linspace(-1, 1, 140) * (10 * angles[:, None]).sin()
        estimate_centre(y * (1 + slope), angles)


def test_air_need_not_read_zero():
    y, angles = scan(20, 180, 140, 55.5, noise=0.002)
    close(estimate_centre(y + 0.1 * y.max(), angles), 55.5, 0.1)


@pytest.mark.parametrize(
    "geometry", [(60, 120, 64, 40.0), (10, 180, 64, 40.0), (90, 360, 64, 1.0), (90, 180, 64, 40, 1)]
)
def test_a_guess_is_called_one(geometry):
    with pytest.warns(UserWarning, match="only a guess"):
        estimate_centre(*scan(*geometry))
