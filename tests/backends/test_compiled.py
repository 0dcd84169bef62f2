"""The compiled step gives the eager values and gradients."""

import pytest
import torch
from support import (
    ALL_METHODS,
    close,
    gradcheck_module,
    outputs,
    rand,
    randn,
    scramble,
    small_problem,
    zeros,
)
from torch._dynamo.utils import counters

from torchpd._backends import compiled
from torchpd.layers import TVLayer, TVProx, UnrolledLayer
from torchpd.operators import Convolution, Mask


@pytest.fixture
def traced_only(monkeypatch):
    """Trace as usual and refuse graph breaks, but spare the C++ compiler."""
    torch.compiler.reset()
    stride = torch.compile(compiled._stride, backend="aot_eager", dynamic=False, fullgraph=True)
    monkeypatch.setattr(compiled, "_compiled_stride", lambda: stride)


def assert_backends_agree(layer, y, weight, **options):
    pair = (outputs(layer, backend, y, weight, **options) for backend in ("compile", "eager"))
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-9)


def test_one_graph_serves_any_length_and_a_second_backward():
    layer = scramble(TVLayer(10, None, per_iteration=True).double())
    y, weight = rand(2, 1, 4, 5).requires_grad_(), (0.2 * rand(4, 5)).requires_grad_()
    before = counters["stats"]["unique_graphs"]
    for count in (10, 500):
        assert_backends_agree(layer, y, weight, iterations=count)
        assert counters["stats"]["unique_graphs"] == before + 1
    layer.backend = "compile"
    assert gradcheck_module(
        layer, lambda layer, y, w: layer(y, weight=w), y, weight, fast_mode=True
    )


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize(
    ("options", "shape", "weight"),
    [
        ({"isotropic": False}, (2, 2, 4, 5), (2, 2, 2, 4, 5)),
        ({"isotropic": False, "method": "afba"}, (2, 1, 3, 4, 2), (2,)),
        ({"coupled": True, "backward": "checkpoint"}, (2, 3, 4, 5), (4, 5)),
        ({"method": "gcp-ppa"}, (2, 1, 1, 1), ()),
        ({"method": "pdhg", "bounds": (0.2, 0.7)}, (2, 1, 6), ()),
        ({"huber": 0.1}, (2, 1, 4, 5), ()),
    ],
)
def test_kinds_of_tv(options, shape, weight):
    layer = scramble(TVLayer(4, None, **options).double())
    assert_backends_agree(
        layer, rand(*shape).requires_grad_(), (0.2 * rand(weight)).requires_grad_()
    )


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_deblurring_with_an_odd_count(dtype):
    y, weight = randn(2, 1, 4, 6, dtype=dtype).requires_grad_(), rand(2).requires_grad_()
    layer = TVLayer(3, None).double()
    assert_backends_agree(layer, y, weight, operator=Convolution(rand(3, 3)))


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method(method):
    A, b = randn(2, 4).requires_grad_(), randn(2, 2)
    results = []
    for backend in ("compile", "eager"):
        x = UnrolledLayer(4, method, backend=backend)(small_problem(method, A, b), zeros(2, 4))
        results.append([x, *torch.autograd.grad(x.pow(3).sum(), A)])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-9)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("around", [False, True])
def test_a_new_operator_does_not_compile_again(around):
    layer, y = TVLayer(2, backend="eager" if around else "compile"), torch.rand(1, 1, 6, 6)
    layer = torch.compile(layer, backend="aot_eager", fullgraph=True) if around else layer
    graphs = []
    for _ in range(3):
        layer(y, Convolution(torch.rand(3, 3)) @ Mask(torch.rand(6, 6)))
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] == graphs[2]


@pytest.mark.usefixtures("traced_only")
def test_the_prox_takes_its_falling_steps():
    y = rand(2, 1, 6, 7)
    found, wanted = (
        TVProx(1e-12, max_iter=30, backend=backend).solve(y, 0.2).x
        for backend in ("compile", "eager")
    )
    close(found, wanted, 1e-12)
