"""Weights for measurements, backgrounds and transmission counts, and weighted rays."""

import cvxpy as cp
import pytest
import skimage.data
import skimage.transform
import torch
from support import IMAGE_OPERATORS, close, dense, minimiser, rand, randn, tensor, total_variation

from torchpd import Status
from torchpd.functions import Transmission
from torchpd.layers import TVLayer
from torchpd.operators import Convolution, Mask, Radon
from torchpd.operators._gaps import interpolated

KINDS = ["l2", "l1", "poisson", "transmission"]
every_kind = pytest.mark.parametrize("kind", KINDS)


def measured(kind, A, batch=1, side=6):
    """`y`, and the instrument's arguments. A fifth of the weights are zero."""
    x = rand(batch, 1, side, side) / 3
    z = x if A is None else A(x)
    options = {"data_weight": 3 * rand(*z.shape) * (rand(*z.shape) > 0.2)}
    options["background"] = rand(*z.shape[2:]) / 2
    if kind == "transmission":
        options["white"] = 2 + rand(z.shape[-1])
        z = (options["white"] - options["background"]) * (-z).exp()
    return (z + options["background"]) * (1 + 0.2 * (rand(*z.shape) - 0.5)), options


@pytest.mark.parametrize(
    ("kind", "route"),
    [*((kind, "auto") for kind in KINDS), ("l2", "identity"), ("transmission", "denoising")],
)
def test_the_limit_is_that_of_cvxpy(kind, route):
    A = None if route == "denoising" else Radon(6, 7)
    y, options = measured(kind, A)
    kept, x = (options["data_weight"] > 0).flatten(), cp.Variable(36)
    data, w, b, *white = (v.expand_as(y).flatten()[kept].numpy() for v in (y, *options.values()))
    M = torch.eye(36) if A is None else dense(A, rand(1, 1, 6, 6))
    z = M[kept].numpy() @ x
    fit = {
        "l2": lambda: cp.square(z + b - data) / 2,
        "l1": lambda: cp.abs(z + b - data),
        "poisson": lambda: z - cp.multiply(data, cp.log(z + b)),
        "transmission": lambda: cp.multiply(white[0] - b, cp.exp(-z)) + cp.multiply(data - b, z),
    }[kind]()
    objective = w @ fit + total_variation(x, (6, 6), 0.05)
    minimiser(x, objective)
    least = objective.value
    layer = TVLayer(250, 0.05, data=kind, metric="identity" if route == "identity" else "auto")
    with torch.no_grad():
        found = layer.double()(y.where(options["data_weight"] > 0, torch.nan), A, **options)
    x.value = found.flatten().numpy()
    assert objective.value == pytest.approx(least, abs=3e-2 if kind == "l1" else 1e-3)


@every_kind
@pytest.mark.parametrize("name", ["none", "ct"])
def test_a_zero_weight_leaves_a_measurement_out(kind, name):
    A, layer = IMAGE_OPERATORS[name](), TVLayer(4, 0.05, data=kind, backend="eager").double()
    y, options = measured(kind, A, side=8)
    expected = layer(y, A, **options)
    for junk in (torch.nan, -1e30):
        spoilt = y.where(options["data_weight"] > 0, junk).requires_grad_()
        leaves = {name: value.clone().requires_grad_() for name, value in options.items()}
        close(x := layer(spoilt, A, **leaves), expected, 0)
        gradients = torch.autograd.grad(x.square().sum(), [spoilt, *leaves.values()])
        assert all(g.isfinite().all() and g.any() for g in gradients)


@pytest.mark.parametrize("name", IMAGE_OPERATORS)
def test_weights_of_one_and_no_background_change_nothing(name):
    A, layer = IMAGE_OPERATORS[name](), TVLayer(4, 0.05, backend="eager").double()
    y = rand(2, 1, 8, 8) if A is None else A(rand(2, 1, 8, 8))
    close(layer(y + 3, A, 0.25, data_weight=5.0, background=3.0), layer(y, A), 1e-7)


@every_kind
def test_gradients_match_finite_differences(kind):
    A, layer = Radon(4, 5), TVLayer(3, 0.05, data=kind).double()
    y, options = measured(kind, A, side=4)
    options["data_weight"] += 0.1
    inputs = [value.requires_grad_() for value in (y, *options.values())]

    def call(y, *values):
        return layer(y, A, **dict(zip(options, values, strict=True)))

    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)


@every_kind
@pytest.mark.parametrize("metric", ["auto", "identity"])
def test_units_do_not_matter(kind, metric):
    A, layer = Radon(6, 7), TVLayer(6, None, data=kind, metric=metric).double()
    y, options = measured(kind, A)
    expected = layer.solve(y, A, 0.05, **options)
    # The weights are 1e5 times as large, the counts 300 times, and the operator 20 times.
    scaled = {name: v * (1e5 if name == "data_weight" else 300) for name, v in options.items()}
    image = 1 / 20 if kind == "transmission" else 300 / 20
    objective = 1e5 * 300 ** (2 if kind == "l2" else 1)
    result = layer.solve(300 * y, 20 * A, 0.05 * objective / image, **scaled)
    close(result.x / image, expected.x)
    duals = (r.dual if kind == "l2" else r.dual[0] for r in (result, expected))
    close(next(duals) * image / objective, next(duals))


def test_a_warm_start_stays_at_the_solution():
    A, layer = Radon(6, 7), TVLayer(120, 0.05, data="transmission").double().requires_grad_(False)
    y, options = measured("transmission", A)
    result = layer.solve(y, A, **options)
    close(layer(y, A, iterations=2, x0=result.x, dual0=result.dual, **options), result.x, 2e-3)


@every_kind
@pytest.mark.parametrize("name", ["y", "data_weight"])
def test_a_nan_that_counts_spoils_only_its_sample(kind, name):
    A, layer = Radon(6, 7), TVLayer(3, 0.05, data=kind).double()
    y, options = measured(kind, A, batch=2)
    weight, background = options.pop("data_weight") + 0.1, options["background"].requires_grad_()
    (y if name == "y" else weight)[1, 0, 2, 3] = torch.nan
    both, alone = (layer.solve(y[:n], A, data_weight=weight[:n], **options) for n in (2, 1))
    assert both.status[1] == Status.NONFINITE
    close(both.x[:1], alone.x, 1e-12)
    close(*(torch.autograd.grad(r.x[0].square().sum(), background)[0] for r in (both, alone)), 1e-9)


def test_low_dose_ct_keeps_its_start_and_its_metric():
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (48, 48))
    A, x = Radon(48, 40), torch.tensor(phantom)[None, None] * 0.3
    counts, white = torch.poisson(500 * (-A(x)).exp()), torch.full((A.detectors,), 500.0)
    white[30] = counts[..., 30] = 0  # a dead detector
    y, root = -(counts / 500).log(), counts.sqrt()
    layers = [TVLayer(20, 20.0, data=kind).requires_grad_(False) for kind in ("l2", "transmission")]
    calls = [
        lambda n: layers[0](y, A, data_weight=counts, iterations=n),
        lambda n: layers[0]((root * y).nan_to_num(), Mask(root) @ A, iterations=n),
        lambda n: layers[1](counts, A, white=white, iterations=n),
    ]
    for call in calls:
        limit = call(60)
        assert (call(1) - x).norm() < 0.5 * x.norm() and (limit - x).norm() < 0.25 * x.norm()
        assert (call(20) - limit).norm() < 0.05 * limit.norm()


@pytest.mark.parametrize(
    "weighted",
    [
        lambda w, A: Mask(w) @ A,
        lambda w, A: -2 * Mask(w) @ (0.5 * A),
        lambda w, A: Mask(w.sqrt()) @ Mask(-w.sqrt()) @ A,
        lambda w, A: Mask(w.sqrt()) @ (Mask(w.sqrt()) @ A),
    ],
)
@pytest.mark.parametrize("geometry", [{}, {"source_distance": 20.0}])
def test_weighted_rays_have_a_tight_bound_and_an_inverse(weighted, geometry):
    A, x = Radon(8, 9, **geometry), rand(1, 1, 8, 8)
    K = weighted((-A(x) / 2).exp(), A)
    exact = torch.linalg.matrix_norm(dense(K, x), 2)
    assert exact <= K.norm_bound(x) < 1.2 * exact
    close(K.approximate_inverse(K(x)), A.filtered_backprojection(A(x)), 1e-9)
    assert (Mask(rand(8, 8)) @ Convolution(rand(3, 3))).approximate_inverse(x) is None


def test_gaps_are_bridged_by_straight_lines():
    plane = (torch.arange(5.0)[:, None] + 2 * torch.arange(6.0)).double()[None, None]
    known = torch.ones_like(plane, dtype=torch.bool)
    known[..., 2:4] = known[..., 1, :] = False
    close(interpolated(plane.where(known, 99), known), plane)
    row = interpolated(tensor([[[9, 1, 9, 3, 9]]]), tensor([[[0, 1, 0, 1, 0]]]) > 0)
    close(row, [[[1, 1, 2, 3, 3]]])


def test_the_prox_of_transmission_is_stationary():
    counts, white, v = 9 * rand(2, 6) * (rand(2, 6) > 0.3), 9 * rand(6), 30 * randn(2, 6)
    f = Transmission(counts, white, rand(2, 6) * (rand(2, 6) > 0.3), length=0.3)
    x = f.prox(v, 0.7).requires_grad_()
    close(x + 0.7 * torch.autograd.grad(f(x).sum(), x)[0], v, 1e-9)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("l2", {"data_weight": -1.0}, "data_weight must be non-negative"),
        ("l2", {"data_weight": rand(3, 3)}, "data_weight has shape"),
        ("poisson", {"background": -1.0}, "background must be non-negative"),
        ("poisson", {"white": 9.0}, "white is for data='transmission'"),
        ("transmission", {}, "pass the counts with nothing in the beam as white"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        TVLayer(2, data=kind)(500 + rand(1, 1, 5, 8), Radon(4, 5), **options)
