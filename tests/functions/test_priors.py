"""`ConvexRidge`, `Denoiser`, and what else a layer owes to a network inside it."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import torch
from torch import nn

from torchpd import ConvergenceWarning, Problem, Status, solve
from torchpd.functions import L1, L21, ConvexRidge, Denoiser, Proximable, Smooth, SquaredL2
from torchpd.layers import GAFBALayer, UnrolledLayer
from torchpd.methods import PAPC, CondatVu, Metric, Relaxed
from torchpd.operators import Gradient


def ridge(scale=1.0, channels=1, size=3):
    prior = ConvexRidge(channels, filters=8, size=size).double()
    for parameter in prior.parameters():
        parameter.data += scale * torch.randn_like(parameter)
    return prior


def responses_matrix(filters, shape):
    """Of filters for one channel, by SciPy, whose "reflect" repeats the edge pixel."""
    pixels = np.eye(math.prod(shape)).reshape(-1, *shape)
    return [
        np.stack([scipy.ndimage.correlate(p, w, mode="reflect").ravel() for p in pixels], 1)
        for w in filters[:, 0].detach().numpy()
    ]


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (6, 5)])
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e30])
def test_the_ridge_has_a_true_gradient_and_bound(shape, scale):
    prior, x = ridge(scale, 2, 5), torch.rand(1, 2, *shape, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(prior.gradient(x), torch.autograd.grad(prior(x), x)[0])
    hessian = torch.func.jacrev(prior.gradient)(0 * x).reshape(x.numel(), -1)  # largest when flat
    eigenvalues, bound = torch.linalg.eigvalsh(hessian), prior.lipschitz(x)
    assert -1e-12 * bound <= eigenvalues[0] and eigenvalues[-1] <= bound < math.inf
    assert prior.float().gradient(x.float()).isfinite().all()


def test_the_ridge_solves_to_the_minimiser_of_cvxpy():
    prior, y, x = ridge(0.3), torch.rand(1, 1, 4, 5, dtype=torch.float64), cp.Variable(20)
    filters, slopes, knees = prior._ridges_for(y)
    rows = zip(responses_matrix(filters, (4, 5)), slopes, knees, strict=True)
    value = sum(cp.sum(cp.huber(W @ x, k.item())) * (s / k / 2).item() for W, s, k in rows)
    cp.Problem(cp.Minimize(value + cp.sum_squares(x - y.flatten().numpy()) / 2)).solve(cp.CLARABEL)
    result = solve(Problem(f=prior, g=SquaredL2(y)), y)
    assert result.converged and result.error_bound < 1e-4
    np.testing.assert_allclose(result.x.detach().flatten(), x.value, atol=1e-4)


def test_the_ridge_trains_unrolled_and_implicitly():
    prior, y = ridge(0.3), torch.rand(1, 1, 4, 4, dtype=torch.float64)
    prior.log_knee.data += 3  # so that few iterations converge
    gradients = []
    for options in ({"tol": 1e-10}, {"tol": 0, "max_iter": 200, "backward": "unroll"}):
        x = solve(Problem(f=prior, g=SquaredL2(y)), y, **options).x
        gradients.append(torch.autograd.grad(x.square().sum(), list(prior.parameters())))
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)
    assert all(gradient.any() for gradient in gradients[0])


def test_the_ridge_refuses_bad_arguments():
    for options in ({"filters": 6}, {"size": 4}, {"channels": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ConvexRidge(**options)
    with pytest.raises(ValueError, match="channels=3"):
        ConvexRidge(3)(torch.rand(1, 1, 4, 4))


def test_a_denoiser_that_is_a_prox_gives_its_minimiser_and_gradient():
    y, noise = torch.randn(2, 5, dtype=torch.float64), nn.Parameter(torch.tensor(0.5).double())
    shrink = Denoiser(lambda v, sigma=None: v / (1 + sigma[:, None] ** 2), noise)
    result = solve(Problem(f=SquaredL2(y), g=shrink), y)
    torch.testing.assert_close(result.x, y / 1.25, atol=1e-6, rtol=0)
    result.x.sum().backward()
    torch.testing.assert_close(noise.grad, -y.sum() / 1.25**2, atol=1e-5, rtol=0)
    assert result.error_bound.isinf().all()
    with pytest.raises(ValueError, match="must keep the shape"):
        solve(Problem(f=SquaredL2(y), g=Denoiser(nn.Linear(5, 1).double())), y)


@pytest.mark.parametrize("wrap", [Denoiser, lambda net: Proximable(lambda v, step: net(v))])
def test_divergence_is_reported_for_each_sample(wrap):
    y, gains = torch.rand(2, 1, 4, 4), torch.tensor([1.2, 0.9]).reshape(2, 1, 1, 1)
    problem = Problem(f=SquaredL2(y, 0.01), g=wrap(lambda v: gains * v), h=L21(0.01), K=Gradient())
    steps = {"tau": 1.0, "sigma": 0.05}
    with pytest.warns(ConvergenceWarning, match="1 of the 2 samples diverged"):
        fixed = solve(problem, y, tol=0, max_iter=60, steps=steps)
    for result in (fixed, solve(problem, y, max_iter=60, steps=steps)):
        assert result.status[0] == Status.DIVERGED and result.status[1] <= Status.MAX_ITER
    with pytest.warns(ConvergenceWarning, match="diverged"):
        GAFBALayer(60)(Problem(g=wrap(lambda v: 1.2 * v + 1)), y)


def test_a_prox_sees_the_iterates_alone():
    y, steps = torch.rand(2, 1, 4, 4), []

    def prox(v, step):
        steps.append(step.min().item())
        return v / (1 + step)

    for terms in ({"g": 2 * Proximable(prox)}, {"h": Proximable(prox), "K": Gradient()}):
        steps.clear()
        GAFBALayer(6)(Problem(f=SquaredL2(y), **terms), y)
        assert len(steps) == 6 and min(steps) > 1e-3


class Corrected(CondatVu):
    def __init__(self):
        super().__init__()
        self.networks = [nn.Linear(3, 3)]

    def step(self, problem, state, steps):
        return super().step(problem, state | {"x": self.networks[0](state["x"])}, steps)


def with_metric():
    return Relaxed(PAPC(Metric(diagonal=nn.Parameter(torch.tensor([1.0, 2.0, 3.0])))))


@pytest.mark.parametrize("method", [Corrected, with_metric])
def test_what_a_method_holds_is_trained_saved_and_moved(method):
    layer, y = UnrolledLayer(3, method()).double(), torch.randn(2, 3, dtype=torch.float64)
    problem = Problem(f=SquaredL2(y), h=L1(0.1), K=torch.randn(2, 3))
    held = {name: p for name, p in layer.named_parameters() if name.startswith("held.")}
    layer(problem, y).sum().backward()
    assert held and all(p.grad.any() and p.dtype == torch.float64 for p in held.values())

    changed = {name: p.detach() + 0.5 for name, p in held.items()}
    before = layer(problem, y)
    expected = torch.func.functional_call(layer, changed, (problem, y))
    assert not torch.allclose(expected, before) and torch.equal(layer(problem, y), before)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        other.load_state_dict(layer.state_dict() | changed, assign=True)
        torch.testing.assert_close(other(problem, y), expected)
    layer.load_state_dict({k: v for k, v in layer.state_dict().items() if k not in held})


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_smooth_leaves_kernels_on_and_builds_no_idle_graph(mode):
    transformed, x, factor = [], torch.rand(2, 3), torch.tensor(2.0, requires_grad=True)

    def value(x):
        transformed.append(torch._C._are_functorch_transforms_active())
        return x.square().sum(1)

    with mode():
        gradient = Smooth(value, 2.0).gradient(x)
        assert transformed == [False] and not gradient.requires_grad
        made_here = x + 1
        torch.testing.assert_close(Smooth(lambda v: made_here * v, 0.0).gradient(x), made_here)
    torch.testing.assert_close(gradient, 2 * x)
    Smooth(lambda v: factor * value(v), 4.0).gradient(x).sum().backward()
    torch.testing.assert_close(factor.grad, 2 * x.sum())


@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
def test_a_network_follows_autocast_and_the_iteration_does_not(backward):
    network, y, seen = nn.Conv2d(1, 1, 3, padding=1), torch.rand(1, 1, 4, 4), set()
    network.register_forward_hook(lambda _, given, made: seen.add((given[0].dtype, made.dtype)))
    for g in (Denoiser(network), Proximable(lambda v, step: network(v))):
        with torch.autocast("cpu", torch.bfloat16):
            x = GAFBALayer(3, backward=backward)(Problem(f=SquaredL2(y), g=g), y)
        x.sum().backward()
        assert x.dtype == torch.float32 and seen == {(torch.float32, torch.bfloat16)}
    GAFBALayer(3)(Problem(f=SquaredL2(y), g=g), y)
    assert (torch.float32, torch.float32) in seen
