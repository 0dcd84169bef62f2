"""A network between the steps of a layer, the iterates, and the dual start of `TVLayer`."""

import cvxpy as cp
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import close, dense, minimiser, rand, randn, total_variation
from torch import nn

from torchpd import Problem
from torchpd.functions import L1, L21, Box, Equals, Proximable, SquaredL2
from torchpd.layers import GAFBALayer, PAPCLayer, TVLayer, UnrolledLayer
from torchpd.operators import Convolution, Gradient, Matrix, Radon


class Recurrent(nn.Module):
    """A matrix for each iteration, and a memory."""

    def __init__(self, count, size, scale=0.1):
        super().__init__()
        self.weights = nn.Parameter(scale * randn(count, size, size))

    def forward(self, k, x, change, memory):
        memory = (x + change).flatten(1) + (0 if memory is None else memory)
        memory = memory @ self.weights[k].to(x.dtype)
        return memory.reshape(x.shape), memory


class Told(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.calls = function, []

    def forward(self, *arguments):
        self.calls.append(arguments)
        return self.function(*arguments)


def denoising(y):
    return Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient())


@pytest.mark.parametrize("kind", ["gafba", "papc", "tolerance", "tv", "metric"])
@pytest.mark.parametrize("scale", [1.0, 1e6, 1e200])  # the last gives NaNs
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 99))
def test_any_network_leaves_the_limit_as_it_is(kind, scale, seed):
    torch.manual_seed(seed)
    y, blur = rand(1, 1, 4, 4), Convolution(torch.tensor([[0.2, 1.0, 0.1]]).double(), "valid")
    x, operator = cp.Variable(16), blur if kind == "metric" else None
    seen, y = (x, y) if operator is None else (dense(blur, y) @ x, blur(y))
    fit = cp.sum_squares(seen - y.flatten().numpy()) / 2
    expected = minimiser(x, fit + total_variation(x, (4, 4), 0.1))
    update = Recurrent(4, 16, scale)
    with torch.no_grad():
        if kind in ("tv", "metric"):
            found = TVLayer(4, 0.1, update=update)(y, operator, iterations=700)
        elif kind == "tolerance":
            found = UnrolledLayer(4, tol=1e-6, update=update)(denoising(y), y)
        else:
            layer = (GAFBALayer if kind == "gafba" else PAPCLayer)(4, update=update)
            found = layer(denoising(y), y, iterations=300)
    close(found.flatten(), expected, 2e-3)


@pytest.mark.parametrize("method", ["gafba", "gcp-ppa", "afba", "pdhg", "dp-alm", "rp-alm"])
def test_a_correction_reaches_every_method_in_the_users_variables(method):
    A = randn(2, 4) * torch.tensor([1.0, 1e3, 1e-3, 1.0])  # so that the layer rescales it
    problem, x0 = Problem(g=L1(), h=Equals(randn(1, 2)), K=Matrix(A)), randn(1, 4)
    plain = UnrolledLayer(5, method)
    idle = UnrolledLayer(5, method, update=Told(lambda k, x, *_: (0 * x, None)))
    close(idle(problem, x0), plain(problem, x0), 1e-9, 1e-9)
    target = 0.1 * randn(1, 4)
    idle.update = Told(lambda k, x, *_: (target - x, None))
    close(idle(problem, x0), target, 1e-9)
    # The next step starts from the corrected point.
    assert not torch.allclose(idle.update.calls[1][1], plain(problem, x0, iterations=2))


@pytest.mark.parametrize("options", [{}, {"tgv": 2.0}, {"bounds": (0.3, 0.6)}])
def test_the_contract_and_the_iterates(options):
    update = Told(lambda k, x, change, memory: (torch.full_like(x, 0.2), k))
    layer, y = TVLayer(3, update=update, **options), rand(2, 1, 5, 5)
    iterates = layer.iterates(y, iterations=5)
    assert [(call[0], call[3]) for call in update.calls] == [(0, None), (1, 0), (2, 1)]
    for (_, x, change, _), before, after in zip(update.calls, [y, *iterates], iterates):  # noqa: B905
        close(x - change, before)
        close(after, (x + 0.2).clamp(*options.get("bounds", (-9, 9))))
    for count in (2, 5):
        close(iterates[count - 1], layer(y, iterations=count))
    close(layer.solve(y).x, iterates[2])


def test_gradients_are_right_and_a_nan_stays_in_its_sample():
    y, found = rand(2, 1, 3, 3), []
    update = Recurrent(3, 9)
    for backward in ("unroll", "checkpoint"):
        layer = GAFBALayer(3, update=update, backward=backward)
        loss = sum(x.square().sum() for x in layer.iterates(denoising(y[:1]), y[:1]))
        found += torch.autograd.grad(loss, update.weights)
    close(*found)
    assert torch.autograd.gradcheck(lambda y: layer(denoising(y), y), y[:1].requires_grad_())
    y[1, 0, 0, 0] = torch.nan
    iterates = layer.iterates(denoising(y), y)
    assert iterates[-1][1].isnan().all()
    close(
        torch.autograd.grad(sum(x[0].square().sum() for x in iterates), update.weights)[0], found[0]
    )


def test_tuples_and_complex_blocks():
    y = randn(1, 3), torch.complex(randn(1, 2), randn(1, 2))
    update = Told(lambda k, x, *_: ((y[0] - x[0], y[1] - x[1]), None))
    problem = Problem(g=(Box(-9, 9), L1()))
    for found, expected in zip(UnrolledLayer(1, update=update)(problem, y), y, strict=True):
        close(found, expected)


def test_memory_lasts_through_the_check_for_divergence():
    update = Told(lambda k, x, change, memory: (0 * x, (memory or 0) + 1))
    y = rand(1, 3)
    problem = Problem(f=SquaredL2(y), g=Proximable(lambda v, step: v.relu()))
    assert len(GAFBALayer(30, update=update).iterates(problem, y)) == 30
    assert [(call[0], call[3] or 0) for call in update.calls] == [(k, k) for k in range(30)]


def test_the_network_follows_autocast():
    update = Told(lambda k, x, *_: (x @ torch.eye(4), (x @ torch.eye(4)).dtype))
    with torch.autocast("cpu", torch.bfloat16):
        assert TVLayer(2, update=update)(torch.rand(1, 1, 4, 4)).dtype == torch.float32
    assert update.calls[1][3] == torch.bfloat16


def test_a_wrong_update_is_named():
    with pytest.raises(TypeError, match=r"update must be an nn\.Module"):
        GAFBALayer(2, update=torch.sin)
    for wrong in (lambda k, x, *_: x, lambda k, x, *_: (x[..., 1:], None)):
        with pytest.raises(ValueError, match=r"must return \(correction, memory\)"):
            TVLayer(2, update=Told(wrong))(rand(2, 1, 4, 4))


@pytest.mark.parametrize(
    ("options", "A"),
    [
        ({}, None),
        ({"spacing": (2, 3)}, None),
        ({}, Radon(6, 5)),
        ({"metric": "identity"}, Radon(6, 5)),
    ],
)
@torch.no_grad()
def test_a_solution_and_its_dual_stay_where_they_are(options, A):
    layer, x = TVLayer(3, 0.2, **options), rand(1, 1, 6, 6)
    y = x if A is None else A(x)
    first = layer.solve(y, A, iterations=600)
    warm, cold = (layer(y, A, x0=first.x, dual0=dual) - first.x for dual in (first.dual, None))
    assert warm.norm() < 0.02 * cold.norm()
    with pytest.raises(ValueError, match="dual0 must have the shape"):
        layer(y, A, dual0=x)
