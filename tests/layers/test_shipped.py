"""The shipped staged models, on a photograph that they did not train on."""

import functools

import pytest
import skimage.data
import torch
from support import close

from torchpd.layers import LearnedTV
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon
from torchpd.training import psnr
from torchpd.training._restore.classical import classical_tv
from torchpd.training._tasks.camera_noise import _jpeg, _sensor_noise
from torchpd.training._tasks.draws import Draws

PIXELS = skimage.data.stereo_motorcycle()[0][130:194, 330:394]
COLOUR = torch.tensor(PIXELS / 255).float().permute(2, 0, 1)[None]
GREY = COLOUR.mean(1, keepdim=True)
shipped = functools.cache(LearnedTV.pretrained)
OPERATORS = {
    "blur": lambda: Convolution(torch.eye(7) / 7),
    "crop": lambda: Convolution(torch.eye(7) / 7, "valid"),
    "mask": lambda: Mask(torch.rand(64, 64) < 0.4),
    "downsample": lambda: Downsample(2),
    "mri": lambda: MRI((torch.rand(64) < 0.3) | ((torch.arange(64) - 32).abs() < 4)),
    "ct": lambda: Radon(64, 24),
}


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def score(x, truth=GREY):
    return psnr(x.abs().clamp(max=1), truth).item()


def measured(name, x, noise):
    operator = OPERATORS[name]()
    y = operator(x)
    return y + noise * torch.randn_like(y) * (y != 0), operator


@pytest.mark.parametrize(
    ("model", "name"), [*(("restore-gray", name) for name in OPERATORS), ("restore-color", "blur")]
)
def test_it_beats_tv_and_stays_there(model, name):
    truth, (noise, weight) = COLOUR if "color" in model else GREY, (0.01, 0.001)
    noise, weight = (0.2, 0.4) if name == "ct" else (noise, weight)
    y, operator = measured(name, truth, noise)
    tv = max(score(classical_tv(y, operator, k * weight, None, 300), truth) for k in (1, 3))
    found = score(shipped(model)(y, operator, noise=noise), truth)
    assert found > tv + 0.5
    assert score(shipped(model)(y, operator, noise=noise, iterations=160), truth) > found - 0.2
    assert score(shipped(model)(y, operator), truth) > tv


def test_units_in_single_precision():
    y, operator = measured("blur", GREY, 0.01)
    for unit in (1e-6, 4e4):
        close(
            shipped("restore-gray")(unit * y, operator) / unit,
            shipped("restore-gray")(y, operator),
            2e-3,
        )


def test_a_wide_hole_is_filled():
    mask = torch.ones(128, 128)
    mask[14:114, 14:114] = 0
    ramp = torch.linspace(0.6, 0.8, 128).expand(1, 1, 128, 128)
    close(shipped("restore-gray")(mask * ramp, Mask(mask), noise=0.01), ramp, 0.07)


@pytest.mark.parametrize("level", [10, 40])
@pytest.mark.parametrize(("name", "truth"), [("gray", GREY), ("color", COLOUR)])
def test_white_noise(name, truth, level):
    y = truth + level / 255 * torch.randn_like(truth)
    released = score(shipped(f"denoise-{name}")(y), truth)
    assert score(shipped(f"restore-{name}")(y), truth) > released - 0.05
    assert score(shipped("camera")(y), truth) > released - 0.5


def test_the_camera_finds_noise_that_is_not_white():
    scene = torch.nn.functional.interpolate(COLOUR, scale_factor=2, mode="bicubic").clamp(0, 1)
    draws = Draws(torch.Generator().manual_seed(1))
    y = _jpeg(scene[0] + _sensor_noise(scene[0], draws), 95, draws)[None]
    assert score(shipped("camera")(y), scene) > score(shipped("denoise-color")(y), scene) + 1


def test_the_camera_leaves_a_clean_photograph():
    assert score(shipped("camera")(COLOUR), COLOUR) > 42


@pytest.mark.parametrize("name", ["camera", "denoise-gray"])
def test_a_denoiser_warns_of_an_operator(name):
    with pytest.warns(UserWarning, match="restore-") as caught:
        shipped(name)(GREY[..., :16, :16], Downsample(2))
    assert caught[0].filename == __file__
