"""The fitted metric: true bounds, the region for any parameters, and the right limits."""

import copy

import cvxpy as cp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, dense, gradcheck_module, minimiser, rand, randn, scramble
from support import total_variation as tv

from torchpd import Problem, solve
from torchpd._engine.preconditioning import LAST_CHANGE, _InMetric
from torchpd.functions import L21, Box, Huber, SquaredL2
from torchpd.layers import GAFBALayer, LearnedTV, PAPCLayer, TVLayer
from torchpd.methods import GAFBA
from torchpd.operators import (
    MRI,
    Convolution,
    Downsample,
    Gradient,
    LinearMap,
    Mask,
    Radon,
    _symbols,
)

SHAPE = 6, 8


def complex_rand(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def with_one_loud_pixel():
    """No circulant matrix resembles it, so the bound rests on its certificate alone."""
    gains = torch.ones(SHAPE, dtype=torch.float64)
    gains[2, 3] = 30
    return LinearMap(lambda x: gains * x, lambda y: gains * y)


OPERATORS = {
    "circular": lambda: Convolution(randn(3, 4)),
    "valid": lambda: Convolution(randn(3, 4), "valid"),
    "zeros": lambda: Convolution(randn(3, 4), "zeros"),
    "reflect": lambda: Convolution(randn(3, 4), "reflect"),
    "gradient": lambda: Gradient((0.5, 2)),
    "fan": lambda: Radon(SHAPE, 5, source_distance=12.0),
    "weighted": lambda: 3 * Mask(randn(*SHAPE)) @ Convolution(randn(3, 3)),
    "downsampled": lambda: Downsample(2) @ Convolution(rand(3, 3)),
    "tiny": lambda: Convolution(1e-9 * rand(3, 3), "zeros"),
    "loud pixel": with_one_loud_pixel,
    "mri": lambda: MRI(rand(8) > 0.5, complex_rand(2, *SHAPE)),
    "complex kernel": lambda: Convolution(complex_rand(3, 3), "zeros"),
}


def blurred(batch=1, padding="valid"):
    kernel = rand(3, 3)
    A = Convolution(kernel / kernel.sum(), padding)
    y = A(rand(batch, 1, *SHAPE))
    return y + 0.02 * torch.rand_like(y), A


@pytest.mark.parametrize("name", OPERATORS)
def test_symbol_bounds_the_normal_operator(name):
    A, x = OPERATORS[name](), rand(1, 1, *SHAPE)
    x = x + 0j if name in ("mri", "complex kernel") else x
    root = A.normal_symbol(x).expand(x.shape).clamp(min=1e-40).rsqrt()
    root = root * (root < 1e15)  # a frequency that the operator must not see at all
    matrix = dense(A, x) + 0j
    waves = dense(lambda v: torch.fft.ifft2(v, norm="ortho"), x + 0j)
    assert (matrix @ waves)[:, root.flatten() == 0].abs().sum() < 1e-10
    assert 0.1 < torch.linalg.matrix_norm(matrix @ waves * root.flatten(), 2) ** 2 < 1 + 1e-9


def test_a_symbol_is_computed_once_and_follows_an_edit(monkeypatch):
    calls, certify = [], _symbols.certified_symbol
    monkeypatch.setattr(_symbols, "_cache", {})
    monkeypatch.setattr(_symbols, "certified_symbol", lambda *a: calls.append(1) or certify(*a))
    (y, A), layer = blurred(padding="reflect"), TVLayer(3).double()
    first = layer(y, A)
    assert torch.equal(layer(y, copy.deepcopy(A)), first) and len(calls) == 1
    A.kernel.data[0, 0] += 5
    edited = layer(y, A)
    _symbols._cache.clear()
    assert torch.equal(layer(y, A), edited) and len(calls) == 3


MODELS = {
    "plain": {},
    "gafba": {"method": GAFBA(1 / 3, 1 / 2)},
    "tgv": {"tgv": 2.0, "bounds": (0, 1)},
    "poisson": {"data": "poisson", "bounds": (0, None)},
}
extreme = st.floats(-30, 30, width=32) | st.floats(allow_nan=False, allow_infinity=False, width=32)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=8)
@given(st.lists(extreme, min_size=19, max_size=19), st.sampled_from([0, LAST_CHANGE]))
def test_every_parameter_value_is_inside_in_float32(name, values, age):
    """`τσ·P⁻¹K*ΣK`, as the step applies it, has its eigenvalues below the method's limit."""
    torch.manual_seed(0)
    layer, A = TVLayer(3, None, **MODELS[name]), Convolution(torch.rand(2, 2), "zeros")
    torch.nn.utils.vector_to_parameters(torch.tensor(values), layer.parameters())
    y = torch.rand(1, 1, 3, 4)
    with torch.no_grad():
        plan = layer._planned(*layer._inputs(y, A, 0.1, None, None))[1]
        (steps,), view = plan.schedule, _InMetric(plan.problem, torch.tensor([float(age)]))
        product = dense(lambda x: view.adjoint(view(x)), plan.start[0]).double()
        assert layer(y, A, 0.1).isfinite().all()
    t = torch.linalg.eigvals(product).abs().max() * steps["tau"] * steps["sigma"]
    assert 0 < t < (1.3923 if name == "gafba" else 1)
    assert name == "gafba" or 0 < steps["rho"] < 2


@pytest.mark.parametrize("method", ["gafba", "papc", "gcp-ppa", "afba", GAFBA(1 / 3, 1 / 2)])
def test_limit_is_the_minimiser_for_scrambled_parameters(method):
    (y, A), x = blurred(), cp.Variable(48)
    misfit = dense(A, rand(1, 1, *SHAPE)).numpy() @ x - y.flatten().numpy()
    expected = minimiser(x, cp.sum_squares(misfit) / 2 + tv(x, SHAPE, 0.02))
    with torch.no_grad():
        found = scramble(TVLayer(500, None, method=method).double(), 0.2)(y, A, 0.02)
    close(found.flatten(), expected, 1e-3)


@pytest.mark.parametrize("kind", ["solve", GAFBALayer, PAPCLayer])
def test_generic_problem_matches_cvxpy_and_restarts_warm(kind):
    (y, A), x, weights = blurred(), cp.Variable(48), rand(1, 1, 4, 6)
    box = None if kind is PAPCLayer else Box(0.45, 0.55)
    problem = Problem(SquaredL2(y, weights, A), box, L21(0.005), Gradient())
    misfit = dense(A, start := 0 * rand(1, 1, *SHAPE)).numpy() @ x - y.flatten().numpy()
    objective = weights.flatten().numpy() @ cp.square(misfit) / 2 + tv(x, SHAPE, 0.005)
    expected = minimiser(x, objective, [] if box is None else [x >= 0.45, x <= 0.55])
    layer = None if kind == "solve" else kind(5, tol=1e-7).double()
    with torch.no_grad():
        result = layer.solve(problem, start) if layer else solve(problem, start)
        again = solve(problem, result.x, dual0=result.dual, tol=0, max_iter=2)
    assert result.converged.all() and "rho" in result.steps
    assert result.dual.shape == (1, 1, 2, *SHAPE)
    close(result.x.flatten(), expected, 1e-4)
    close(again.x, result.x, 1e-5)


def test_implicit_gradients_of_a_batch_equal_those_of_scalar_steps():
    (y, A), found = blurred(2), []
    inputs = y.requires_grad_(), torch.tensor([0.05, 0.5], dtype=y.dtype, requires_grad=True)
    problem = Problem(SquaredL2(y, operator=A), h=Huber(0.1, inputs[1]), K=Gradient())
    for metric in ("auto", "identity"):
        result = solve(problem, 0 * rand(2, 1, *SHAPE), metric=metric)
        assert ("rho" in result.steps) == (metric == "auto")
        found.append([result.x, *torch.autograd.grad(result.x.pow(3).sum(), inputs)])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-4)


def test_it_takes_far_fewer_iterations_on_ct():
    A, line = Radon(48, 48, source_distance=96.0), torch.linspace(-1, 1, 48)
    y = A((line[:, None] * 5 + line**2 * 3).sin()[None, None] + 1)
    y = y + 0.3 * torch.randn_like(y)
    with torch.no_grad():
        answer = TVLayer(400, 1.0)(y, A)
        fitted, plain = TVLayer(60, 1.0)(y, A), TVLayer(120, 1.0, metric="identity")(y, A)
    assert (fitted - answer).norm() < 1e-3 * answer.norm() < (plain - answer).norm()


@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_units_and_other_samples_do_not_matter(padding):
    (y, A), layer = blurred(2, padding), TVLayer(8, None, bounds=(0, None))
    y, kernels = y.float(), torch.stack([A.kernel, rand(3, 3)]).float()
    expected = layer(y[:1], Convolution(kernels[0], padding), 0.02)
    y[1, 0, 0, 0] = torch.nan
    found = layer(1e-3 * y, Convolution(1e3 * kernels, padding), 0.02)
    close(1e6 * found[:1], expected, 1e-4)


@pytest.mark.parametrize("padding", ["valid", "zeros"])
def test_gradients_are_exact(padding):
    y, A = blurred(padding=padding)

    def call(layer, y, kernel):
        return layer(y, Convolution(kernel, padding))

    layer = scramble(TVLayer(3, 0.02).double(), 0.1)
    assert gradcheck_module(layer, call, y, A.kernel, fast_mode=True)


@pytest.mark.parametrize("weight", [0.0, 0.1])
@pytest.mark.parametrize("kernel", [torch.zeros(3, 3), torch.ones(3, 3)])
def test_gradients_are_finite_where_nothing_gives_a_unit(kernel, weight):
    inputs = [v.requires_grad_() for v in (torch.zeros(1, 1, 5, 5), kernel, torch.tensor(weight))]
    x = (layer := TVLayer(3, None))(inputs[0], Convolution(inputs[1], "zeros"), inputs[2])
    gradients = torch.autograd.grad(x.sum(), [*inputs, *layer.parameters()])
    assert not x.any() and all(gradient.isfinite().all() for gradient in gradients)


def test_training_the_metric_alone_comes_closer():
    (y, A), layer = blurred(), TVLayer(8, 0.02).double()
    answer, optimiser = (
        layer(y, A, iterations=300).detach(),
        torch.optim.Adam([layer.steps.metric], 0.1),
    )
    losses = []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append((layer(y, A) - answer).norm())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]
    steps, growth, shape, relaxation = layer.steps.metric.split([4, 4, 6, 1])
    assert steps[:2].all() and growth[:2].all() and shape.any() and relaxation.all()


@pytest.mark.parametrize("build", [TVLayer, lambda n, **o: LearnedTV(n, width=4, **o)])
def test_a_state_dict_decides_the_iteration(build):
    y, A = blurred()
    layers = {metric: build(4, metric=metric).double() for metric in ("auto", "identity")}
    for stored, other in (("auto", "identity"), ("identity", "auto")):
        layer = copy.deepcopy(layers[other])
        layer.load_state_dict(layers[stored].state_dict())
        assert torch.equal(layer(y, A), layers[stored](y, A))
        assert ("rho" in layer.solve(y, A).steps) == (stored == "auto")
    with pytest.raises(ValueError, match="metric"):
        build(4, metric="circulant")


def test_a_layer_with_a_probed_black_box_exports(monkeypatch):
    for name, value in {"FITTING_ROUNDS": 1, "CHEBYSHEV_DEGREE": 2, "_cache": {}}.items():
        monkeypatch.setattr(_symbols, name, value)  # the whole probe takes ten seconds to trace

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = TVLayer(2, 0.02)

        def forward(self, y):
            A = LinearMap(lambda x: x + x.roll(1, -1), lambda r: r + r.roll(-1, -1), norm=2.0)
            return self.layer(y, A)

    model, (y, other) = Model(), torch.rand(2, 1, 1, *SHAPE)
    close(torch.export.export(model, (y,)).module()(other), model(other), 1e-4)
