"""The same problem in other units gives the same answer."""

import pytest
import torch
import torch.nn.functional as F
from support import close, gradcheck_module, rand, randn, scramble, zeros

from torchpd import Problem, solve
from torchpd.consensus import Network, solve_consensus
from torchpd.functions import L1, L21, Box, Equals, Huber, Linear, Poisson, Shifted, SquaredL2
from torchpd.layers import ConsensusLayer, GAFBALayer, LearnedTV, TVLayer, UnrolledLayer
from torchpd.operators import MRI, Convolution, Gradient

FACTORS = pytest.mark.parametrize(("data", "gain"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (255, 1e6)])


@pytest.fixture
def blocks():
    return F.interpolate(torch.rand(2, 1, 4, 4), size=16)


@FACTORS
@pytest.mark.parametrize("padding", [None, "circular", "zeros"])
@pytest.mark.parametrize(
    "options", [{}, {"data": "l1"}, {"data": "poisson"}, {"tgv": 2.0}, {"tgv": 2.0, "data": "l1"}]
)
def test_tv_layer(options, padding, data, gain, blocks):
    layer, kernel = scramble(TVLayer(15, None, **options)), torch.rand(3, 3) / 5

    def run(data, gain):
        gain = gain if padding else 1
        blur = padding and Convolution(gain * kernel, padding)
        y = blur(data * blocks) if blur else data * blocks
        unit = gain if "data" in options else data * gain**2
        result = layer.solve(y, blur, 0.003 * unit)
        dual = result.dual[0] if isinstance(result.dual, tuple) else result.dual
        return result.x / data, dual / (0.003 * unit)

    for found, wanted in zip(run(data, gain), run(1, 1), strict=True):
        close(found, wanted, 2e-3)


def test_poisson_layer_reaches_what_solve_finds(blocks):
    blur = Convolution(torch.ones(5, 5) / 25)
    counts = torch.poisson(1e4 * blur(blocks))
    problem = Problem(h=(L21(0.0015), Poisson(counts)), K=(Gradient(), blur))
    with torch.no_grad():
        x, exact = TVLayer(1000, 0.0015, data="poisson")(counts, blur), solve(problem, counts).x
    assert (x - exact).norm() < 0.005 * exact.norm()


@FACTORS
@pytest.mark.parametrize("filter_size", [None, 3])
@pytest.mark.parametrize("has_level", [False, True])
def test_learned_tv(filter_size, has_level, data, gain, blocks):
    model, mask = (
        scramble(LearnedTV(5, width=4, filter_size=filter_size), 0.1),
        torch.rand(16) > 0.4,
    )
    noisy = blocks + 0.05 * torch.randn_like(blocks)

    def run(data, gain):
        scanner, levels = MRI(gain * mask), (0.05 * data, 0.05 * data * gain)
        first, second = levels if has_level else (None, None)
        denoised = model(data * noisy, noise=first)
        return torch.cat([denoised, model(scanner(data * noisy), scanner, noise=second)]) / data

    close(run(data, gain), run(1, 1), 1e-3)


def test_a_released_model_is_corrected_where_its_nominal_noise_is_absurd(blocks):
    model, scanner = LearnedTV.pretrained("denoise-gray"), MRI(torch.rand(16) > 0.4)
    with pytest.warns(UserWarning, match="denoise only"):
        close(model(scanner(1e-6 * blocks), scanner) / 1e-6, model(scanner(blocks), scanner), 0.03)


def problems(A, b, data, gain, cost):
    """Each has the solution `data·x`, whatever `gain` and `cost`."""
    return [
        Problem(g=L1(cost), h=Equals(data * gain * b), K=gain * A),
        Problem(f=SquaredL2(data * gain * b, cost, gain * A), g=L1(0.1 * cost * data * gain**2)),
        Problem(g=SquaredL2(data, cost), h=Huber(data * gain, cost * data / gain), K=gain * A),
        Problem(g=L1(0.1 * cost * gain), h=Shifted(L1(cost), data * gain * b), K=gain * A),
        Problem(Linear(cost * A[0]), Box(-data, data), Box(upper=data * gain * b), gain * A),
    ]


@FACTORS
@pytest.mark.parametrize("cost", [1e-6, 1e6])
def test_unrolled_layer_and_solve(data, gain, cost):
    A, b, layer = randn(8, 20), randn(2, 8), scramble(GAFBALayer(12).double())
    pairs = zip(problems(A, b, data, gain, cost), problems(A, b, 1, 1, 1), strict=True)
    for scaled, plain in pairs:
        close(layer(scaled, zeros(2, 20)) / data, layer(plain, zeros(2, 20)), 1e-6)
        found, wanted = (solve(problem, zeros(2, 20), tol=1e-6) for problem in (scaled, plain))
        assert found.converged.all() and wanted.converged.all()
        assert (found.iterations <= 2 * wanted.iterations).all()
        close(found.x / data, wanted.x, 1e-3)


@pytest.mark.parametrize("run", ["layer", "fixed length", "auto", "gafba"])
def test_rows_and_variables(run):
    A, truth = randn(12, 24), torch.eye(24).double()[:2]
    rows, columns = 10 ** (12 * rand(12) - 6), 10 ** (12 * rand(24) - 6)
    K = rows[:, None] * A * columns
    problem = Problem(g=L1(columns), h=Equals(rows * (truth @ A.T)), K=K)
    if run == "layer":
        x = GAFBALayer(600)(problem, zeros(2, 24))
    else:
        x = solve(problem, zeros(2, 24), *(("pdhg", 0, 600) if "fixed" in run else (run,))).x
    close(x * columns, truth, 1e-4)


def test_gradients_pass_through_a_layers_scaling():
    columns = torch.tensor([1e3, 1, 1e-2]).double()

    def call(layer, A, b):
        f = SquaredL2(b[:, :1], columns**2)
        return columns * layer(Problem(f=f, h=Equals(b), K=A * columns), zeros(1, 3))

    assert gradcheck_module(UnrolledLayer(4).double(), call, randn(2, 3), randn(1, 2))


@pytest.mark.parametrize("method", ["pg-extra", "pdhg"])
@pytest.mark.parametrize("cost", [1e-6, 1e6])
def test_consensus(method, cost):
    data, ring = randn(3, 2) * torch.tensor([1e6, 1.0]), Network.ring(3)
    scaled, plain = (Problem(f=SquaredL2(data, weight)) for weight in (cost, 1.0))
    layer = ConsensusLayer(ring, 8, method)
    close(layer(scaled, zeros(3, 2)), layer(plain, zeros(3, 2)), 0, 1e-6)
    result = solve_consensus(scaled, zeros(3, 2), ring, method)
    assert result.converged.all()
    close(result.x, data.mean(0), 0, 1e-5)


def test_a_state_keeps_its_units_without_its_metadata(blocks):
    layer, other, blur = scramble(TVLayer(5)), TVLayer(5), Convolution(torch.rand(3, 3))
    other.load_state_dict({key: value.clone() for key, value in layer.state_dict().items()})
    assert torch.equal(other(blocks, blur), layer(blocks, blur))
