from importlib import resources
from pathlib import Path

import pytest
import skimage.data
import torch
from support import IMAGE_OPERATORS, close, gradcheck_module, rand, scramble

from torchpd import Problem, Status, solve
from torchpd.functions import L1, SquaredL2
from torchpd.layers import LearnedTV, estimate_noise
from torchpd.operators import Convolution, Gradient
from torchpd.training import psnr

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1.pt"
both_regularisers = pytest.mark.parametrize("filter_size", [None, 3])
OPERATORS = IMAGE_OPERATORS | {"reflected blur": lambda: Convolution(rand(3, 3), "reflect")}


@both_regularisers
@pytest.mark.parametrize("name", OPERATORS)
def test_gradcheck_with_any_operator(name, filter_size):
    operator, x = OPERATORS[name](), rand(1, 1, 8, 8)
    model = scramble(LearnedTV(2, width=2, filter_size=filter_size, smoothing=0.3).double(), 0.1)
    y = x if operator is None else operator(x)
    assert model(y, operator).shape == x.shape
    assert gradcheck_module(model, lambda model, y: model(y, operator), y, fast_mode=True)


@both_regularisers
@pytest.mark.parametrize("name", ["none", "blur"])
def test_more_iterations_reach_the_minimiser_of_one_convex_problem(name, filter_size):
    operator, y = OPERATORS[name](), rand(1, 1, 8, 8)
    model = scramble(LearnedTV(4, width=4, filter_size=filter_size).double(), 0.1)
    with torch.no_grad():
        K = Gradient() if filter_size is None else model.solver.bank(y)
        h = L1(model.weights(y, operator, noise=0.1))
        expected = solve(Problem(g=SquaredL2(y, operator=operator), h=h, K=K), y).x
        close(model(y, operator, noise=0.1, iterations=3000), expected, 1e-4)


@both_regularisers
def test_nan_stays_in_its_sample(filter_size):
    model, y = LearnedTV(3, width=4, filter_size=filter_size), torch.rand(2, 1, 8, 16)
    y[1, 0, 2, 2] = torch.inf
    both, alone = model.solve(y), model.solve(y[:1])
    assert both.status[1] == Status.NONFINITE
    gradients = [
        torch.autograd.grad(r.x[0].square().sum(), list(model.parameters())) for r in (both, alone)
    ]
    for found, wanted in zip(*gradients, strict=True):
        close(found, wanted, 1e-4)


@pytest.mark.parametrize("level", [5, 25, 50])
@pytest.mark.parametrize("name", ["denoise-gray", "denoise-color"])
def test_shipped_weights(name, level):
    # The stereo pair is not among the training photographs.
    photograph = torch.tensor(skimage.data.stereo_motorcycle()[0][100:228, 300:428] / 255).float()
    x = photograph.permute(2, 0, 1)[None]
    x = x.mean(1, keepdim=True) if name == "denoise-gray" else x
    y = x + level / 255 * torch.randn_like(x)
    model = LearnedTV.pretrained(name)
    with torch.no_grad():
        score = psnr(model(y), x)
        tv = [
            solve(Problem(g=SquaredL2(y), h=L1(k * level / 255), K=Gradient()), y, tol=1e-3).x
            for k in (0.2, 0.35, 0.5)
        ]
        assert score > max(psnr(result, x) for result in tv) + 0.7
        assert psnr(model(y, iterations=10 * model.iterations), x) > score - 0.15
    assert len((resources.files("torchpd.layers") / "weights" / f"{name}.pt").read_bytes()) < 2e6


@pytest.mark.parametrize("size", [61, 62, 63])
def test_borders_are_denoised_at_any_size(size):
    y = 0.5 + 0.1 * torch.randn(8, 1, size, size)
    errors = (LearnedTV.pretrained("denoise-gray")(y) - 0.5).square()
    assert errors[..., -2:, :].mean() < 2 * errors[..., :2, :].mean()


def test_noise_estimate():
    x = torch.tensor(skimage.data.clock() / 255)[None, None]
    levels = torch.tensor([5, 25, 50]) / 255
    y = x + levels[:, None, None, None] * torch.randn(3, *x.shape[1:])
    close(estimate_noise(y), levels, 0, 0.04)


def test_format_1_checkpoint_still_opens():
    stored = torch.load(FIXTURE, weights_only=True)
    assert stored["format"] == 1
    expected = torch.load(FIXTURE.with_name("format1_outputs.pt"), weights_only=True)
    close(LearnedTV.load(FIXTURE)(expected["y"]), expected["x"], 1e-5)


def test_save_and_load_keep_the_model_and_the_random_state(tmp_path):
    model, y = scramble(LearnedTV(3, width=4, isotropic=True).double()), rand(1, 2, 5, 5)
    model.save(tmp_path / "model.pt")
    state = torch.get_rng_state()
    assert torch.equal(LearnedTV.load(tmp_path / "model.pt")(y), model(y))
    assert torch.equal(state, torch.get_rng_state())


def test_damaged_newer_and_pickled_checkpoints_are_named(tmp_path):
    path, good = tmp_path / "model.pt", FIXTURE.read_bytes()
    flipped = bytearray(good)
    weights = torch.load(FIXTURE, weights_only=True)["model"]["network.down.weight"]
    flipped[good.index(weights.numpy().tobytes())] ^= 1
    for content in (good[:-300], bytes(flipped), b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"model\.pt is damaged"):
            LearnedTV.load(path)
    for content, message in (
        ({"format": 99}, "newer format 99"),
        ({"format": 1}, "damaged"),
        (Gradient(), "not a torchpd"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            LearnedTV.load(path)
