"""A layer is one function, whether it runs eagerly, under `torch.func` or exported."""

import functools

import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import close, rand, randn, scramble, tensor, zeros
from torch import nn

from torchpd import Problem, solve
from torchpd.consensus import Network, solve_consensus
from torchpd.functions import L1, Box, Equals, Smooth, SquaredL2
from torchpd.layers import (
    ConsensusLayer,
    GAFBALayer,
    LearnedTV,
    PAPCLayer,
    QPLayer,
    TVLayer,
    TVProx,
    UnrolledLayer,
)
from torchpd.operators import Convolution, LinearMap

ANY_BATCH = {0: torch.export.Dim("batch")}, None


class Model(nn.Module):
    """A layer as a function of images `y` `(B, 1, 4, 4)` and a matrix `A` `(3, 4)`."""

    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, y, A):
        return self.call(self.layer, y, A)


def constrained(layer, y, A):
    z, bound = y[:, 0, 0], y[:, 0, 1, :3] / 4
    return layer(Problem(f=SquaredL2(z), h=Box(-bound, bound), K=A), torch.zeros_like(z))


def in_blocks(layer, y, A):
    z, w = y[:, 0, 0], y[:, 0, 1, :3]
    problem = Problem((SquaredL2(z), None), (None, L1(0.1)), Equals(w), (A, A[:, :3]))
    return layer(problem, (z, w))[0]


def black_boxes(layer, y, A):
    f = Smooth(lambda x: (x - y).sigmoid().log().neg().sum((1, 2, 3)), 1.0)
    K = LinearMap(lambda x: F.conv2d(x, A.tanh()[None, None]), norm=12.0)
    return layer(Problem(f, h=L1(0.1), K=K), y)


def on_nodes(layer, y, A):
    nodes = torch.stack([y, y * y]).mean(1)  # its batch is the network, whose size is fixed
    return layer(Problem(f=SquaredL2(nodes), g=Box(0.1, 0.8)), nodes)


def denoised(layer, y, A):
    return layer(y)


def deblurred(layer, y, A):
    return layer(y, Convolution(A[:, :3]))


def cropped(layer, y, A):
    return layer(y, Convolution(A[:2, :2], "valid"))


def projected(layer, y, A):
    return layer(torch.eye(4, dtype=y.dtype), -y[:, 0, 0], A, -0.1, 0.1)


FIXED_LENGTH = {
    "papc": lambda: Model(PAPCLayer(2, backward="checkpoint"), constrained),
    "gafba": lambda: Model(GAFBALayer(2, per_iteration=True), in_blocks),
    "black boxes": lambda: Model(UnrolledLayer(2), black_boxes),
    "tv": lambda: Model(TVLayer(2), denoised),
    "tv deblur": lambda: Model(TVLayer(2, isotropic=False), deblurred),
    "tv in a metric": lambda: Model(TVLayer(2, bounds=(0, None)), cropped),
    "learned": lambda: Model(LearnedTV(2, width=4), denoised),
    "filters": lambda: Model(LearnedTV(2, width=4, filter_size=3), denoised),
    "staged": lambda: Model(LearnedTV(2, width=8, stages=1), denoised),
    "consensus": lambda: Model(ConsensusLayer(Network.ring(2), 2), on_nodes),
}
TO_TOLERANCE = {
    "prox": lambda: Model(TVProx(1e-11), lambda layer, y, A: layer(y, 0.02 * y.mean((1, 2, 3)))),
    "qp": lambda: Model(QPLayer(1e-10), projected),
    "implicit": lambda: Model(PAPCLayer(2, tol=1e-10), constrained),
}


@functools.cache
def built(name):
    torch.manual_seed(0)
    return scramble((FIXED_LENGTH | TO_TOLERANCE)[name](), 0.05).double()


@functools.cache
def exported(name):
    example = rand(3, 1, 4, 4), randn(3, 4)
    program = torch.export.export(built(name), example, dynamic_shapes=ANY_BATCH)
    assert not any("torchpd." in str(node.target) for node in program.graph.nodes)
    return program.module()


def loss(x):
    return x.pow(3).sum()


def by_autograd(model, y, A):
    """The answer, and the gradients in the data and the parameters."""
    inputs = [y.clone().requires_grad_(), A.clone().requires_grad_()]
    x, parameters = model(*inputs), [value for _, value in sorted(model.named_parameters())]
    options = {"allow_unused": True, "materialize_grads": True}
    return x, *torch.autograd.grad(loss(x), inputs + parameters, **options)


def by_transform(model, y, A):
    def call(y, A, parameters):
        x = torch.func.functional_call(model, parameters, (y, A))
        return loss(x), x

    parameters = dict(sorted(model.named_parameters()))
    (to_y, to_A, to_parameters), x = torch.func.grad(call, (0, 1, 2), True)(y, A, parameters)
    return x, to_y, to_A, *to_parameters.values()


def agree(found, expected, tol):
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, tol * (1 + theirs.abs().max().item()))


def data(seed, batch, scale, spread):
    """The rows of the matrix differ in size by about `spread`, which decides on their scaling."""
    torch.manual_seed(seed)
    A = (1 + rand(3, 4)) * randn(3, 4).sign() * tensor([[1], [1], [spread]])
    return scale * rand(batch, 1, 4, 4), A


@pytest.mark.parametrize("name", FIXED_LENGTH)
@settings(max_examples=3)
@given(st.integers(0, 999), st.integers(1, 5), st.floats(0.01, 100), st.floats(1e-3, 1))
@example(1, 2, 1.0, 0.02)
@example(2, 4, 1.0, 1e-3)
def test_values_and_gradients_are_the_same_every_way(name, seed, batch, scale, spread):
    model, (y, A) = built(name), data(seed, batch, scale, spread)
    expected = by_autograd(model, y, A)
    agree(by_transform(model, y, A), expected, 1e-8)
    agree(by_autograd(exported(name), y, A), expected, 1e-8)
    agree([torch.func.vmap(model, (0, None))(y[None], A)[0]], expected[:1], 1e-8)


@pytest.mark.parametrize("name", TO_TOLERANCE)
@settings(max_examples=2)
@given(st.integers(0, 999), st.integers(1, 2), st.floats(0.1, 10), st.floats(1e-3, 1))
def test_a_solution_and_its_gradients_are_the_same_under_transforms(
    name, seed, batch, scale, spread
):
    model, (y, A) = built(name), data(seed, batch, scale, spread)
    agree(by_transform(model, y, A), by_autograd(model, y, A), 1e-5)


@pytest.mark.parametrize("name", [*TO_TOLERANCE, "solve", "consensus"])
def test_a_solve_to_a_tolerance_refuses_export(name):
    nodes = functools.partial(solve_consensus, network=Network.ring(2))
    others = {"solve": Model(solve, constrained), "consensus": Model(nodes, on_nodes)}
    with pytest.raises(RuntimeError, match="a solve to a tolerance cannot be exported"):
        torch.export.export(others.get(name) or built(name), data(0, 2, 1.0, 1.0))


def test_an_even_sample_keeps_its_steps_when_traced_or_beside_an_uneven_one():
    K, z = torch.cat([torch.ones(1, 3), torch.eye(3)]).double(), rand(2, 3)
    box, layer = Box(tensor([1, 0, 0, 0]), tensor([1, 0.6, 0.6, 0.6])), PAPCLayer(20).double()

    def run(K):
        result = layer.solve(Problem(f=SquaredL2(z), h=box, K=K), zeros(2, 3))
        return result.x[0], result.dual[0], result.residual[0], result.steps["tau"][0]

    expected = run(K)
    close(expected[-1], 0.30, 5e-3)  # which stored steps count on
    agree(torch.func.vjp(run, K)[0], expected, 1e-12)
    agree(run(torch.stack([K, K * tensor([1, 1, 1e4])])), expected, 1e-12)


def test_what_rounding_left_of_a_zero_does_not_scale_a_matrix():
    layer, z = PAPCLayer(5).double(), rand(2, 2)
    exact, rounded = (
        layer(Problem(f=SquaredL2(z), h=Box(0.2, 0.3), K=tensor([[1, junk], [0, 1]])), z)
        for junk in (0, 1e-17)
    )
    close(rounded, exact, 1e-12)


def test_onnx_with_a_matrix():
    pytest.importorskip("onnxscript"), pytest.importorskip("onnxruntime")
    model = Model(PAPCLayer(1), lambda layer, y, A: layer(Problem(h=L1(0.1), K=A), y)).eval()
    y, A = torch.rand(5, 1, 4, 4), torch.randn(3, 4)
    program = torch.export.export(model, (y[:3], -A), dynamic_shapes=ANY_BATCH)
    close(torch.onnx.export(program, verbose=False, optimize=False)(y, A)[0], model(y, A), 1e-5)
