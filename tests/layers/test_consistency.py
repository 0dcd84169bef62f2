"""`make_consistent`, checked with window sums that NumPy takes."""

import itertools
import math

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from support import close

from torchpd.layers import ConsistencyWarning, make_consistent
from torchpd.layers.noise._levels import grain_of, robust_noise
from torchpd.operators import MRI, Convolution, Downsample, Mask, Matrix, Radon

TRUTH = torch.tensor(skimage.data.camera()[100:164, 200:264] / 255)[None, None]
LEVEL = 0.01
OPERATORS = {
    "none": lambda: None,
    "blur": lambda: Convolution(torch.eye(5) / 5, "reflect"),
    "mask": lambda: Mask(torch.rand(64, 64) < 0.4),
    "downsample": lambda: Downsample(2),
    "mri": lambda: MRI(torch.rand(64) < 0.4),
    "ct": lambda: 0.1 * Radon(64, 32, 64),
}


def measured(operator, truth=TRUTH):
    y = truth if operator is None else operator(truth)
    return y + LEVEL * torch.randn_like(y) * (y != 0)


def worst_window(residual, level):
    """The largest mean over a window, in its own deviations, and the largest RMS over a block."""
    residual = residual.numpy().reshape(residual.shape[-2:]) / level

    def windows(height, width):
        every = np.lib.stride_tricks.sliding_window_view(residual, (height, width))
        return every[:: math.ceil(height / 2), :: math.ceil(width / 2)]

    sizes = itertools.product((1, 2, 4, 8, 16, 32), repeat=2)
    mean = max(abs(windows(h, w).sum((2, 3))).max() / math.sqrt(h * w) for h, w in sizes)
    return mean, np.sqrt(np.square(windows(16, 16)).mean((2, 3))).max()


def spoiled(kind):
    x = TRUTH.clone()
    x[..., 30, 5:55] += 0.5 * (kind == "line")
    return {"line": x, "wild": x + 0.2 * torch.randn_like(x), "offset": x + 0.1}[kind]


@pytest.mark.parametrize("kind", ["line", "wild", "offset"])
@pytest.mark.parametrize("name", OPERATORS)
def test_it_agrees_and_comes_no_further_from_the_truth(name, kind):
    operator, bad = OPERATORS[name](), spoiled(kind)
    y = measured(operator)
    bad = bad.to(y.dtype)
    with pytest.warns(ConsistencyWarning, match="unlike the model's training data"):
        x = make_consistent(bad, y, operator, noise=LEVEL)
    residual = (x if operator is None else operator(x)) - y
    mean, rms = worst_window(residual.real, LEVEL / math.sqrt(1 + y.is_complex()))
    assert mean <= 5.2501 and rms <= 1.2321
    assert torch.dist(x, TRUTH) < torch.dist(bad, TRUTH)


@pytest.mark.parametrize("noise", [LEVEL, None])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_truth_is_left_alone(name, noise):
    y = measured(operator := OPERATORS[name]())
    truth = TRUTH.to(y.dtype)
    assert torch.equal(make_consistent(truth, y, operator, noise=noise), truth)


def test_a_faint_line_is_found_by_its_length():
    y, x = torch.zeros(1, 1, 64, 64).normal_(), torch.zeros(1, 1, 64, 64)
    x[..., 30, :] = 3
    assert make_consistent(x, y, noise=1.0)[..., 30, :].mean() < 1.5


def test_data_that_no_image_explains_leave_the_result_as_it_is():
    operator = Convolution(torch.ones(7, 7) / 49)
    x = TRUTH[..., :32, :32]
    y = operator(x) + LEVEL * torch.randn_like(x)
    with pytest.warns(ConsistencyWarning, match="could not be made to agree"):
        assert torch.equal(make_consistent(x, y, operator, noise=LEVEL / 3), x)


@pytest.mark.filterwarnings("ignore::torchpd.layers.ConsistencyWarning")
@pytest.mark.parametrize("name", ["none", "blur"])
def test_samples_and_units_do_not_matter(name):
    operator = OPERATORS[name]()
    y, x = measured(operator), spoiled("line")
    units = torch.tensor([1, 1e-9, 1e9, math.nan], dtype=torch.float64)[:, None, None, None]
    found = make_consistent(units * x, units * y, operator, noise=LEVEL * units.flatten()) / units
    close(found[:3], make_consistent(x, y, operator, noise=LEVEL).expand(3, -1, -1, -1), 1e-6)


@pytest.mark.filterwarnings("ignore::torchpd.layers.ConsistencyWarning")
@pytest.mark.parametrize("operator", [None, Matrix(torch.eye(4, 3).double() + 0.1)])
def test_gradients(operator):
    x = torch.randn(1, 1, 2, 3, dtype=torch.float64, requires_grad=True)
    y = torch.randn(1, 1, 2, 3, dtype=torch.float64)
    y = y if operator is None else operator(y)
    assert torch.autograd.gradcheck(lambda x: make_consistent(x, y, operator, noise=0.1), x)


def test_estimated_noise_may_be_correlated_or_grow_with_the_light():
    light = torch.full((1, 1, 96, 96), 4.0)
    light[..., 30:60, 30:60] = 400
    assert torch.dist(make_consistent(light, torch.poisson(light)), light) < 3
    grain = torch.tensor(scipy.ndimage.gaussian_filter(torch.randn(96, 96).numpy(), 1))
    assert torch.equal(make_consistent(light, light + grain), light)


def test_a_saturated_area_is_kept_exactly():
    y = measured(None).clamp(max=0.6)
    y[..., :20, :20] = 0.6
    x = make_consistent(y + 1e-3, y, noise=LEVEL)
    assert (x[..., :20, :20] == 0.6).all() and (x != y).any()


def test_a_map_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"noise must be .* got \(3, 3\)"):
        make_consistent(TRUTH, TRUTH, noise=torch.ones(3, 3))


@pytest.mark.parametrize("contrast", [1e3, 1e6])
def test_levels_ignore_strong_structure(contrast):
    white = torch.randn(1, 1, 128, 128, dtype=torch.float64)
    y = white + contrast * (torch.rand_like(white) < 0.02)
    y[..., :40] = 7
    assert robust_noise(y).item() == pytest.approx(1, rel=0.25)
    grain = torch.tensor(scipy.ndimage.gaussian_filter(white.numpy(), (0, 0, 1, 1)))
    level = grain_of(grain / grain.std() + contrast * torch.ones(128, 128).tril()).level
    assert 0.8 < level < 2
