"""TV and its learned weights on volumes and frames, and the start that CT gets."""

import functools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import skimage.data
import torch
from record_release import noise
from support import close, gradcheck_module, minimiser, rand, randn, scramble, tensor

from torchpd.layers import LearnedTV, TVLayer, TVProx, estimate_noise
from torchpd.operators import MRI, Convolution, Downsample, Gradient, Radon


def differences(shape, spacing):
    """A matrix for each axis."""
    lines = [sp.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1]) for n in shape]
    return [
        functools.reduce(sp.kron, [*map(sp.eye, shape[:k]), line / h, *map(sp.eye, shape[k + 1 :])])
        for k, (line, h) in enumerate(zip(lines, spacing, strict=True))
    ]


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("shape", "spacing", "time_weight"),
    [
        ((4, 17), (0.5, 2), None),
        ((3, 3, 4), (2.5, 0.8, 0.8), None),
        ((3, 3, 4), None, 0.15),
        ((3, 2, 3, 2), (2, 3, 1, 0.7), 0.2),
        ((3, 17), None, 0.15),
    ],
)
def test_spacing_and_a_weight_in_time_match_cvxpy(shape, spacing, time_weight, isotropic):
    y, x = rand(1, 1, *shape), cp.Variable(np.prod(shape))
    slopes = [D @ x for D in differences(shape, spacing or [1] * len(shape))]
    penalty = 0 if time_weight is None else time_weight * cp.norm1(slopes.pop(0))
    penalty += 0.04 * cp.sum(cp.norm(cp.vstack(slopes), 2 if isotropic else 1, axis=0))
    expected = minimiser(x, cp.sum_squares(x - y.flatten().numpy()) / 2 + penalty)
    with torch.no_grad():
        result = TVLayer(300, 0.04, isotropic, spacing=spacing, time_weight=time_weight).solve(y)
    close(result.x.flatten(), expected, 1e-3)
    dual = torch.cat(result.dual, 2) if isinstance(result.dual, tuple) else result.dual
    close(Gradient(spacing).adjoint(dual), y - result.x, 1e-3)


@pytest.mark.parametrize("options", [{}, {"data": "l1"}, {"huber": 0.2}, {"tgv": 2.0}])
def test_the_unit_of_length_does_not_matter(options):
    y, blur = rand(1, 1, 3, 4, 5), Convolution(rand(2, 2, 2) / 4, dimensions=3)

    def in_units_of(unit):
        powers = {"huber": -1, "tgv": 1, "data": 0}
        scaled = {k: v * unit ** powers[k] if powers[k] else v for k, v in options.items()}
        return TVLayer(8, None, spacing=(3 * unit, unit, 2 * unit), **scaled)(y, blur, 0.002 * unit)

    close(in_units_of(1e-3), in_units_of(1.0), 1e-10)


def test_tgv_divides_each_order_by_the_spacing():
    line, layer = rand(1, 1, 7, 1), functools.partial(TVLayer, 800, 0.1, tgv=1.5)
    with torch.no_grad():
        close(layer(spacing=(2, 1))(line), TVLayer(800, 0.05, tgv=0.75)(line), 1e-3)


@pytest.mark.parametrize("isotropic", [True, False])
def test_both_weights_are_learned_stored_and_replaced_at_the_call(isotropic):
    y, build = rand(2, 1, 3, 3, 2), functools.partial(TVLayer, 4, 0.02, isotropic)
    layer = scramble(build(time_weight=0.05).double())
    assert gradcheck_module(layer, lambda layer, y: layer(y), y, fast_mode=True)
    assert torch.autograd.grad(layer(y).square().sum(), layer.log_time_gain)[0] != 0
    (again := build(time_weight=1.0).double()).load_state_dict(layer.state_dict())
    assert torch.equal(again(y), layer(y))
    in_time = torch.tensor([0.0, 0.3]).double()
    close(layer(y, time_weight=in_time)[1:], layer(y[1:], time_weight=in_time[1]), 1e-12)


def test_the_prox_takes_volumes_in_time():
    y = rand(1, 1, 1, 3, 1, 4)
    close(TVProx()(y, 0.1).reshape(1, 1, 3, 4), TVProx()(y.reshape(1, 1, 3, 4), 0.1), 1e-5)


MODELS = {
    "volume": ({"dimensions": 3, "spacing": (2, 1, 1)}, 3),
    "isotropic volume": ({"dimensions": 3, "isotropic": True}, 1),
    "frames": ({"time": True}, 3),
    "isotropic frames": ({"time": True, "isotropic": True}, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_weight_maps_for_volumes_and_frames(name, tmp_path):
    (options, maps), x = MODELS[name], randn(2, 1, 3, 5, 6, dtype=torch.complex128)
    dimensions = options.get("dimensions", 2)
    coils = randn(2, *x.shape[-dimensions:], dtype=x.dtype)
    scanner = MRI(rand(3, 5, 1) > 0.3, coils, dimensions=dimensions)
    model, y = scramble(LearnedTV(2, width=2, smoothing=0.3, **options).double(), 0.1), scanner(x)
    assert model.weights(y, scanner).shape == (2, 1, maps, 3, 5, 6)
    names, values = zip(*model.named_parameters(), strict=True)
    moves = [torch.randn_like(value) for value in values]

    def loss(length):
        moved = {n: v + length * move for n, v, move in zip(names, values, moves, strict=True)}
        return (torch.func.functional_call(model, moved, (y, scanner)) - x).norm()

    length = tensor(0.0, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(length), length)
    with torch.no_grad():
        close(slope, (loss(1e-7) - loss(-1e-7)) / 2e-7, 1e-7, 1e-4)
    model.save(tmp_path / "model.pt")
    assert torch.equal(LearnedTV.load(tmp_path / "model.pt")(y, scanner), model(y, scanner))


def test_learned_weights_in_time_mean_what_tv_layers_do():
    y, spacing = rand(1, 2, 3, 4, 4), (4.0, 2.0, 3.0)
    model = scramble(
        LearnedTV(3, width=2, isotropic=True, time=True, spacing=spacing).double(), 0.2
    )
    with torch.no_grad():
        in_time, in_space = model.weights(y, noise=0.05).unbind(2)
        expected = TVLayer(400, None, spacing=spacing)(y, None, in_space, time_weight=in_time)
        close(model(y, noise=0.05, iterations=400), expected, 1e-4)


def test_one_image_needs_no_batch_axis():
    model, y = LearnedTV(2, width=2), torch.rand(3, 8, 8)
    for operator in (None, Downsample(2)):
        assert torch.equal(model(y, operator), model(y[None], operator)[0])
        assert torch.equal(model.solve(y, operator).x, model(y, operator))
        assert torch.equal(model.weights(y, operator), model.weights(y[None], operator)[0])
    assert estimate_noise(y).shape == () and estimate_noise(y) == estimate_noise(y[None])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TVLayer(2, spacing=(1, 0)), "spacing must be positive"),
        (lambda: TVLayer(2, spacing=(1, 2))(rand(1, 1, 3, 4, 4)), "an entry for each axis"),
        (lambda: TVLayer(2, time_weight=0.1)(rand(1, 1, 4)), "time_weight needs frames"),
        (lambda: TVLayer(2, time_weight=-1), "time_weight must be non-negative"),
        (lambda: LearnedTV(2)(rand(1, 1, 3, 4, 4)), "dimensions=3 or time=True"),
        (lambda: LearnedTV(2, time=True)(rand(1, 1, 4, 4)), r"\(B, C, T, H, W\)"),
        (lambda: LearnedTV(2, time=True, filter_size=3), "filter_size is for images"),
        (lambda: LearnedTV(2, time=True, dimensions=3), "TVLayer takes volumes in time"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_twenty_iterations_beat_filtered_backprojection_at_sixty_views_at_any_gain():
    x = torch.tensor(skimage.data.shepp_logan_phantom()[::2, ::2]).float()[None, None]
    y = (scanner := Radon(200, 60))(x)
    with torch.no_grad():
        found = TVLayer(20, 10.0)(y, scanner)
        assert (found - x).norm() < 0.8 * (scanner.filtered_backprojection(y) - x).norm()
        close(TVLayer(20, 1e-3)(y / 100, 0.01 * scanner), found, 1e-3)


def test_a_ct_model_of_format_2_keeps_its_start():
    """The values are those of commit 93c6cf4."""
    y = (scanner := Radon(8, 5))(noise(1, 1, 8, 8))
    model = LearnedTV(3, width=1, metric="identity")
    for k, parameter in enumerate(model.parameters()):
        parameter.data = noise(*parameter.shape, seed=k) - 0.5
    recorded = [[0.49267, 0.39835, 0.49003, 0.57502], [0.42184, 0.36021, 0.42238, 0.47292]]
    for layer, values in zip((TVLayer(3, metric="identity"), model), recorded, strict=True):
        new = layer(y, scanner)
        layer.load_state_dict(state := layer.state_dict())
        assert torch.equal(layer(y, scanner), new)
        later_marks = "filtered_start", "evens_blocks", "follows_responses"
        layer.load_state_dict({k: v for k, v in state.items() if not k.endswith(later_marks)})
        for opened in (layer, pickle.loads(pickle.dumps(layer))):
            close(opened(y, scanner)[0, 0, 2, :4], values, 1e-4)
        assert not torch.allclose(layer(y, scanner), new, atol=1e-2)
