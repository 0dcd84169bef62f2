"""`LearnedPrimalDual`, and a user's own network in `LearnedTV` and in `train`."""

import pickle

import cvxpy as cp
import pytest
import torch
from support import close, dense, minimiser, rand, randn, scramble, total_variation
from torch import nn

from torchpd.layers import (
    ConsistencyWarning,
    LearnedPrimalDual,
    LearnedTV,
    TVLayer,
    make_consistent,
)
from torchpd.operators import MRI, Convolution, Mask, Radon
from torchpd.training import train


def small(scale=0.05, **options):
    model = LearnedPrimalDual(**{"stages": 2, "width": 4, "consistent": False} | options).double()
    scramble(model.network, scale)
    return model


def square(side=16):
    return nn.functional.pad(torch.ones(1, 1, side // 2, side // 2), [side // 4] * 4).double()


@pytest.mark.parametrize("scale", [0.3, 1e30])
@torch.no_grad()
def test_the_limit_is_the_minimiser_of_the_last_problem(scale):
    model, A, truth = small(scale), Radon(5, 3), rand(1, 1, 5, 5)
    y = A(truth)
    prior = model._kind.prior(model._measured(y, A), 0.1)
    x, weight = cp.Variable(25), model.weights(y, A, noise=0.1).flatten().numpy()
    fit = prior.fidelity.item() * cp.sum_squares(dense(A, truth) @ x - y.flatten().numpy())
    anchor = cp.sum_squares(x - prior.anchor.flatten().numpy())
    expected = minimiser(x, (fit + anchor) / 2 + total_variation(x, (5, 5), weight))
    close(model(y, A, noise=0.1, iterations=600).flatten(), expected, 1e-3)


@torch.no_grad()
def test_untrained_it_is_total_variation():
    y = square() + 0.1 * randn(1, 1, 16, 16)
    model = LearnedPrimalDual(stages=30, width=2)
    weight = model.weights(y, noise=0.1)
    assert weight.flatten()[0] == pytest.approx(0.1, rel=0.01)
    expected = TVLayer(300, weight)(y)
    assert (model(y, noise=0.1) - expected).norm() < 0.3 * (y - expected).norm()


def cases():
    volume, coils = rand(2, 1, 3, 7, 6), torch.complex(randn(2, 7, 6), randn(2, 7, 6))
    return {
        "colour": (rand(2, 3, 7, 6), Convolution(rand(3, 3)), {}),
        "ct": (volume[:, :, 0], Radon((7, 6), 4), {}),
        "mri": (volume[:, :, 0] * (1 + 2j), MRI(rand(7, 6) < 0.6, coils), {}),
        "slices": (volume, Radon((7, 6), 4), {}),
        "volume": (volume * (1 + 1j), Mask(rand(3, 7, 6) < 0.6), {"dimensions": 3}),
    }


@pytest.mark.parametrize("name", ["colour", "ct", "mri", "slices", "volume"])
def test_any_operator_in_any_units(name):
    truth, A, options = cases()[name]
    model, y = small(**options), A(truth)
    x = model(y, A, noise=0.05)
    assert x.shape == truth.shape
    close(model(1e4 * y, A * 100, noise=500) / 100, x, 1e-4)
    y[1].view(-1)[0] = torch.nan
    spoilt = model(y, A, noise=0.05)
    assert spoilt[1].isnan().all()
    close(spoilt[0], x[0])
    spoilt[0].abs().sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    assert all(p.grad.any() for p in model.network.parameters())


@torch.no_grad()
def test_a_wild_network_still_agrees_with_the_measurements():
    model, y = small(10.0, consistent=True), square() + 0.1 * randn(1, 1, 16, 16)
    with pytest.warns(ConsistencyWarning, match="corrected"):
        x = model(y, noise=0.1)
    assert (x - y).std() < 0.13 < (model.solve(y, noise=0.1).x - y).std()
    close(make_consistent(x, y, noise=0.1), x, 1e-3)
    for operator in (None, Convolution(rand(3, 3))):
        assert model(y[:0], operator, noise=0.1).shape == (0, 1, 16, 16)


def test_it_trains_resumes_and_loads(tmp_path):
    A, truth = Radon(16, 5), square().float()
    y, model = A(truth) + 0.2 * torch.randn(1, 1, 5, 25), LearnedPrimalDual(stages=2, width=4)
    before = (model.solve(y, A, noise=0.2).x - truth).norm()
    options = {"operator": A, "noise": 0.2, "out": tmp_path, "batch_size": 1, "lr": 0.05}
    train(truth, model, steps=8, **options)
    model = train(truth, steps=10, resume=True, **options)
    assert model.consistent and (model.solve(y, A, noise=0.2).x - truth).norm() < before
    for copy in (
        LearnedPrimalDual.load(tmp_path / "checkpoint.pt"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert copy.settings == model.settings
        assert torch.equal(copy.solve(y, A).x, model.solve(y, A).x)
    with pytest.raises(ValueError, match=r"LearnedPrimalDual\.load"):
        LearnedTV.load(tmp_path / "checkpoint.pt")


def test_a_run_keeps_the_views_of_its_model(tmp_path):
    model = LearnedTV(2, stages=1, width=4, views=3)
    train(square().float(), model, noise=0.1, steps=1, batch_size=1, out=tmp_path)
    assert LearnedTV.load(tmp_path / "checkpoint.pt").views == 3


class Edges(nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, image, responses, noise):
        return self.gain / (1 + responses / noise[:, None, None, None])


@pytest.mark.parametrize("gain", [-2.0, 1e30])
@torch.no_grad()
def test_an_own_weight_network_states_a_convex_problem(gain):
    model, y, x = LearnedTV(network=Edges(gain)).double(), rand(1, 1, 4, 4), cp.Variable(16)
    weight = model.weights(y, noise=0.1)
    down = (y[..., 1:, :] - y[..., :-1, :]).abs()
    close(weight[:, :, 0, :-1], 0.1 * (abs(gain) / (1 + down / 0.1)).clamp(max=1e6))
    image, w = cp.reshape(x, (4, 4), order="C"), weight[0, 0].numpy()
    penalty = cp.sum(cp.multiply(w[0, :-1], cp.abs(cp.diff(image, axis=0))))
    penalty += cp.sum(cp.multiply(w[1, :, :-1], cp.abs(cp.diff(image, axis=1))))
    expected = minimiser(x, cp.sum_squares(x - y.flatten().numpy()) / 2 + penalty)
    close(model(y, noise=0.1, iterations=1000).flatten(), expected, 1e-3)


@pytest.mark.parametrize("build", [Edges, lambda: nn.Conv2d(1, 1, 3, padding=1)])
def test_an_own_weight_network_trains_saves_and_loads(build, tmp_path):
    model, y, path = LearnedTV(3), torch.rand(1, 1, 8, 8), tmp_path / "model.pt"
    model.network = build()
    before = model(y)
    train(y, model, steps=2, batch_size=1).save(path)
    assert not torch.equal(model(y), before)
    assert torch.equal(LearnedTV.load(path, network=build())(y), model(y))
    with pytest.raises(ValueError, match=r"your own network.*network=\w+\(\.\.\.\)"):
        LearnedTV.load(path)
    with pytest.raises(ValueError, match="do not fit this network"):
        LearnedTV.load(path, network=nn.Linear(2, 2))


def test_a_wrong_weight_network_is_named():
    with pytest.raises(ValueError, match=r"maps of shape \(1, 2, 8, 8\)"):
        LearnedTV(network=nn.Conv2d(1, 2, 3))(torch.rand(1, 1, 8, 8))
    with pytest.raises(ValueError, match="without stages"):
        LearnedTV(stages=2, network=Edges())


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.dropout = nn.Parameter(torch.tensor(0.5)), nn.Dropout(0.01)

    def forward(self, y, operator):
        return self.gain * self.dropout(y if operator is None else operator(y))


def test_train_takes_any_module(tmp_path):
    images, state = torch.rand(4, 1, 8, 8), torch.get_rng_state()
    options = {"operator": lambda x: x.flip(-1), "noise": 0.01, "lr": 0.05, "steps": 80}
    model = train(images, Scaled().eval(), out=tmp_path, **options)
    assert model.gain.item() == pytest.approx(1, abs=0.05) and not model.dropout.training
    assert torch.equal(torch.get_rng_state(), state)
    assert train(images, Scaled(), out=tmp_path, resume=True, **options).gain == model.gain
    with pytest.raises(ValueError, match="holds a Scaled; load it with load_state_dict"):
        train(images, out=tmp_path, resume=True, **options)
    assert train(images, Scaled(), steps=2).gain > 0.5
    assert isinstance(train(images, TVLayer(2), steps=1), TVLayer)
