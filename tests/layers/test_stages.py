import copy
import math
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from support import IMAGE_OPERATORS, close, rand, scramble

from torchpd import Status
from torchpd.layers import LearnedTV
from torchpd.layers._measurements import Measurements
from torchpd.layers.noise._levels import grain_of, noise_in_measurements
from torchpd.operators import MRI, Convolution, LinearMap, Mask, Radon

OPERATORS = IMAGE_OPERATORS | {"valid blur": lambda: Convolution(rand(3, 3), "valid")}


def staged(iterations=3, **settings):
    return scramble(LearnedTV(iterations, width=2, stages=2, **settings).double(), 0.1)


def measured(name, batch=1):
    operator, x = OPERATORS[name](), rand(batch, 1, 8, 8)
    return x if operator is None else operator(x), operator


@pytest.mark.parametrize("name", OPERATORS)
def test_gradients_match_a_finite_difference(name):
    """Along one direction, with a step above the rounding that conjugate gradients amplify."""
    (y, operator), model, step = measured(name), staged(2), 1e-6
    inputs = [y.requires_grad_(), *model.parameters()]
    directions = [torch.randn_like(value) for value in inputs]

    def loss(shift):
        for value, direction in zip(inputs, directions, strict=True):
            value.data += shift * direction
        return (model(y, operator, noise=0.1) - 0.3).abs().square().sum()

    gradients = torch.autograd.grad(loss(0), inputs, materialize_grads=True)
    slope = sum((g.conj() * d).sum().real for g, d in zip(gradients, directions, strict=True))
    assert slope.item() == pytest.approx((loss(step) - loss(-2 * step)).item() / (2 * step), 1e-2)


@pytest.mark.parametrize("name", ["none", "blur", "downsample"])
@torch.no_grad()
def test_the_last_stage_converges_to_the_stated_problem(name):
    (y, operator), model = measured(name), staged()
    model.network.head.weight *= 10
    prior = model._kind.prior(model._measured(y, operator), 0.2)
    x, (down, across) = cp.Variable((8, 8)), prior.weight[0, 0].numpy()
    cost = cp.sum_squares(x - prior.anchor[0, 0].numpy()) / 2
    cost += cp.sum(cp.multiply(down[:-1], cp.abs(cp.diff(x, axis=0))))
    cost += cp.sum(cp.multiply(across[:, :-1], cp.abs(cp.diff(x, axis=1))))
    if operator is not None:
        matrix = operator(torch.eye(64).double().view(64, 1, 8, 8)).flatten(1).T.numpy()
        error = matrix @ cp.vec(x, order="C") - y.flatten().numpy()
        cost += prior.fidelity.item() / 2 * cp.sum_squares(error)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert np.abs(x.value - prior.anchor[0, 0].numpy()).max() > 0.01
    short, long = (model.solve(y, operator, noise=0.2, iterations=n) for n in (3, 1000))
    close(long.x[0, 0], torch.tensor(x.value), 1e-5)
    assert long.residual < 1e-3 * short.residual


@pytest.mark.parametrize("value", [1e30, -1e30])
@torch.no_grad()
def test_no_parameters_make_it_diverge(value):
    (y, operator), model = measured("blur"), staged()
    for parameter in (*model.solver.parameters(), *model.schedule.parameters()):
        parameter.fill_(value)
    assert model(y, operator, iterations=300).abs().max() < 100


@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize("name", OPERATORS)
@torch.no_grad()
def test_it_has_no_units(name, noise):
    (y, operator), model = measured(name), staged()
    x = model(y, operator, noise=noise)
    close(model(1e4 * y, operator, noise=noise and 1e4 * noise) / 1e4, x, 1e-6)
    if name not in ("none", "ct", "blur"):  # multiples of these lose their exact shortcuts
        close(model(y / 50, 0.02 * operator, noise=noise and noise / 50), x, 1e-4)


@torch.no_grad()
def test_a_complex_image_keeps_its_phase():
    model, y, turn = staged(), torch.randn(1, 1, 8, 8, dtype=torch.complex128), 0.6 + 0.8j
    close(model(turn * y, noise=0.3), turn * model(y, noise=0.3), 1e-9)


@pytest.mark.parametrize("name", ["none", "blur"])
@torch.no_grad()
def test_samples_do_not_affect_each_other(name):
    (y, operator), model = measured(name, 3), staged()
    y[1] *= 100
    y[2, 0, 2, 2] = math.nan
    result = model.solve(y, operator)
    assert result.status[2] == Status.NONFINITE
    close(result.x[:1], model(y[:1], operator), 1e-9)


@pytest.mark.parametrize("name", ["none", "blur"])
def test_an_empty_batch_needs_no_noise_level(name):
    y, operator = measured(name, 0)
    assert staged(blind=True)(y, operator).shape == y.shape


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 3), (17, 23)])
@pytest.mark.parametrize(("channels", "planes"), [(1, 2), (3, 3)])
@torch.no_grad()
def test_any_size_and_every_view(shape, channels, planes):
    y = rand(2, planes, *shape)
    x = staged(channels=channels, views=8)(y, noise=0.1)
    assert x.shape == y.shape and x.isfinite().all()


@torch.no_grad()
def test_a_view_is_turned_back():
    """With the network replaced by the identity, every view must return the image."""
    network, y = staged().network, rand(1, 1, 9, 12)
    network._padded = lambda image, *_: (image, torch.stack([image, image], 2))
    for view in range(8):
        assert torch.equal(network(y, None, None, view)[0], y)


@torch.no_grad()
def test_it_is_stored_whole(tmp_path):
    model, y = staged(channels=3, views=2, blind=True).float(), torch.rand(1, 3, 8, 8)
    model.save(tmp_path / "model.pt")
    for opened in (LearnedTV.load(tmp_path / "model.pt"), copy.deepcopy(model)):
        assert torch.equal(opened(y), model(y))


@torch.no_grad()
def test_format_3_has_no_gates(tmp_path):
    """The file holds what commit db35759 saved, and what the model returned there."""
    path = Path(__file__).parents[1] / "fixtures" / "format3.pt"
    stored = torch.load(path)
    LearnedTV.load(path).save(tmp_path / "again.pt")
    for model in map(LearnedTV.load, (path, tmp_path / "again.pt")):
        close(model(stored["y"], Convolution(torch.eye(3) / 3), noise=0.1), stored["x"], 1e-9)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_gates_scale_with_their_input_and_take_zero(dtype):
    block = staged().network.coarse.to(dtype)
    x = 20 * torch.randn(2, 4, 5, 5).to(dtype)
    x[1] = 0
    block(x.requires_grad_()).sum().backward()
    assert x.grad.isfinite().all()
    assert torch.dist(block(16 * x).double() / 16, block(x).double()) < 0.01 * x.double().norm()


def test_grain_is_told_from_texture():
    texture = torch.tensor(skimage.data.grass()[:128, :128] / 255)[None, None]
    crisp = grain_of(texture)
    assert crisp.softness == 0 and crisp.level == crisp.fine < crisp.coarse
    white = 0.02 * torch.randn_like(texture)
    assert grain_of(white).level.item() == pytest.approx(0.02, rel=0.05)
    grain = F.interpolate(white, scale_factor=2, mode="bicubic")
    assert grain_of(grain).fine < grain.std() / 10
    assert 0.5 < grain_of(grain).level / grain.std() < 3.1
    assert 0.5 < grain_of(grain, robust=False).level / grain.std() < 2.5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"views": 2}, "stages"),
        ({"stages": 0}, "stages"),
        ({"stages": 2, "views": 9}, "at most 8"),
        ({"stages": 2, "filter_size": 3}, "filter_size"),
        ({"stages": 2, "dimensions": 3}, "dimensions"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(ValueError, match=cause):
        LearnedTV(**settings)


@pytest.mark.parametrize("name", ["blur", "mask", "mri", "ct", "flat"])
def test_the_noise_of_measurements(name):
    line = torch.linspace(-1, 1, 64)
    x = (-6 * (line**2 + line[:, None] ** 2)).exp()[None, None]
    kept = torch.rand(64, 64) < 0.4
    operator = {
        "blur": Convolution(torch.ones(5, 5) / 25),
        "mask": Mask(kept),
        "mri": MRI(kept[0] | ((torch.arange(64) - 32).abs() < 4)),
        "ct": Radon(64, 30),
        "flat": LinearMap(lambda x: x.flatten(1), lambda y: y.view(-1, 1, 64, 64), norm=1.0),
    }[name]
    y = operator(x + 0.1)
    y = y + 0.05 * torch.randn_like(y) * (y != 0 if name in ("mask", "mri") else 1)
    found = noise_in_measurements(Measurements(y, operator, None)).item()
    assert found == pytest.approx(0.05 / (math.sqrt(2) if y.is_complex() else 1), rel=0.25)
