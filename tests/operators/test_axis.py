"""The rotation axis is found, or said to be a guess."""

import math

import pytest
import skimage.data
import skimage.transform
import torch
from support import close, randn

from torchpd.operators import Radon, estimate_centre

PHANTOM = torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96)))


def scan(views, degrees, detectors, centre, noise=0.01):
    angles = torch.arange(views).double() * math.radians(degrees) / views
    y = Radon(96, angles, detectors, centre=centre)(PHANTOM[None, None])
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


def test_air_need_not_read_zero():
    y, angles = scan(20, 180, 140, 55.5, noise=0.002)
    close(estimate_centre(y + 0.1 * y.max(), angles), 55.5, 0.1)


@pytest.mark.parametrize(
    "geometry", [(60, 120, 64, 40.0), (10, 180, 64, 40.0), (90, 360, 64, 1.0), (90, 180, 64, 40, 1)]
)
def test_a_guess_is_called_one(geometry):
    with pytest.warns(UserWarning, match="only a guess"):
        estimate_centre(*scan(*geometry))
