"""Every layer behaves like a part of PyTorch."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from support import close, rand, scramble
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpd import Problem
from torchpd.consensus import Network
from torchpd.functions import L21, Box, SquaredL2
from torchpd.layers import (
    ConsensusLayer,
    GAFBALayer,
    LearnedTV,
    PAPCLayer,
    QPLayer,
    TVLayer,
    TVProx,
)
from torchpd.operators import Convolution, Gradient


class Model(nn.Module):
    """A layer as a map from images to images."""

    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, y):
        return self.call(self.layer, y)


def on_image(layer, y):
    return layer(y)


def on_blurred(layer, y):
    return layer(y, Convolution(torch.ones(2, 3, device=y.device) / 6))


def on_problem(layer, y):
    return layer(Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient()), y)


def on_nodes(layer, y):
    nodes = torch.stack([y, y * y])
    return layer(Problem(f=SquaredL2(nodes), g=Box(0.1, 0.8)), nodes)[0]


def with_weight(layer, y):
    return layer(y, 0.05)


def on_program(layer, y):
    q = -y.flatten(1)
    identity = torch.eye(q.shape[1], device=y.device)
    return layer(identity, q, identity.tril(), 0.2, 2.0).reshape(y.shape)


FIXED_LENGTH = {
    "gafba": lambda: Model(GAFBALayer(3, per_iteration=True), on_problem),
    "papc": lambda: Model(PAPCLayer(3, backward="checkpoint"), on_problem),
    "tv": lambda: Model(TVLayer(3), on_image),
    "tv eager": lambda: Model(TVLayer(3, isotropic=False, backend="eager"), on_image),
    "tv deblur": lambda: Model(TVLayer(3), on_blurred),
    "learned": lambda: Model(LearnedTV(3, width=4), on_image),
    "filters": lambda: Model(LearnedTV(2, width=4, filter_size=3), on_image),
    "consensus": lambda: Model(ConsensusLayer(Network.ring(2), 3), on_nodes),
}
TO_TOLERANCE = {
    "prox": lambda: Model(TVProx(), with_weight),
    "qp": lambda: Model(QPLayer(), on_program),
    "implicit": lambda: Model(PAPCLayer(3, tol=1e-6), on_problem),
}
MODELS = FIXED_LENGTH | TO_TOLERANCE


@pytest.fixture(params=MODELS)
def model(request):
    return scramble(MODELS[request.param](), 0.05)


@pytest.fixture(params=FIXED_LENGTH)
def fixed(request):
    return FIXED_LENGTH[request.param]()


def value_and_gradient(function, y):
    y = y.detach().requires_grad_()
    x = function(y)
    return x.detach(), torch.autograd.grad(x.float().pow(3).sum(), y)[0]


def agree(first, second, atol=1e-4):
    for a, b in zip(first, second, strict=True):
        close(a, b, atol)


@pytest.fixture
def y():
    return torch.rand(2, 1, 3, 16)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_inputs_iterate_in_float32(model, y, dtype):
    x, gradient = value_and_gradient(model, y.to(dtype))
    assert x.dtype == dtype and gradient.isfinite().all()
    close(x.float(), model(y.to(dtype).float()), 2 * torch.finfo(dtype).eps)


def test_autocast(model, y):
    with torch.autocast("cpu", torch.bfloat16):
        y.requires_grad_()
        x = model(y)
    agree((x, torch.autograd.grad(x.pow(3).sum(), y)[0]), value_and_gradient(model, y), 1e-6)


def test_no_grad_inference_mode_and_no_hidden_state(model, y):
    before, random_state, expected = y.clone(), torch.get_rng_state(), model(y)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            x = model(y.clone())
        assert not x.requires_grad
        close(x, expected, 1e-6)
    assert torch.equal(y, before) and torch.equal(random_state, torch.get_rng_state())
    assert value_and_gradient(model, y)[1].isfinite().all()


def test_double_backward(model):
    y = rand(1, 1, 3, 16).requires_grad_()
    if hasattr(model.layer, "tol"):
        model.layer.tol = 1e-11
    assert torch.autograd.gradgradcheck(model.double(), y, eps=1e-6, atol=1e-3, fast_mode=True)


def test_function_transforms(model):
    model, y = model.double(), rand(2, 1, 1, 3, 3)

    def loss(v):
        return model(v).pow(3).sum()

    expected = torch.stack([value_and_gradient(model, v)[1] for v in y])
    close(torch.func.grad(loss)(y[0]), expected[0], 1e-5)
    close(torch.func.vmap(model)(y), torch.stack([model(v) for v in y]), 1e-5)
    close(torch.func.vmap(torch.func.grad(loss))(y), expected, 1e-5)
    close(torch.func.jacrev(model)(y[0]), torch.autograd.functional.jacobian(model, y[0]), 1e-5)


def test_compile_around(model, y):
    torch.compiler.reset()
    whole = not hasattr(model.layer, "tol") or model.layer.tol == 0
    compiled = torch.compile(
        model, backend="aot_eager", fullgraph=whole and not isinstance(model.layer, TVProx)
    )
    agree(value_and_gradient(compiled, y), value_and_gradient(model, y))


class Momentum(nn.Module):
    def forward(self, k, x, change, memory):
        return 0.3 * change, memory


def test_a_layer_with_an_update_compiles_whole(y):
    torch.compiler.reset()
    layer = TVLayer(3, update=Momentum())
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    agree(value_and_gradient(compiled, y), value_and_gradient(layer, y))


def test_memory_layouts(model):
    y = torch.rand(2, 2, 3, 4)
    expected = value_and_gradient(model, y)
    for view in (
        y.contiguous(memory_format=torch.channels_last),
        y.repeat_interleave(2, 3)[..., ::2],
    ):
        agree(value_and_gradient(model, view), expected)


@pytest.mark.parametrize("shape", [(0, 1, 4, 16), (2, 1, 1, 1)])
def test_empty_batches_and_single_pixels(model, shape):
    x, gradient = value_and_gradient(model, torch.rand(shape))
    assert x.shape == shape and x.isfinite().all() and gradient.isfinite().all()


def test_copies(model, y):
    model(y.requires_grad_()).sum().backward()
    stored = io.BytesIO()
    torch.save(model.state_dict(), stored)
    loaded = scramble(copy.deepcopy(model))
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    expected = model(y)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        assert torch.equal(other(y), expected)
        scramble(other)
        assert torch.equal(model(y), expected)


def test_meta_tensors_show_that_nothing_is_read_back(fixed, y):
    x, gradient = value_and_gradient(fixed.to("meta"), y.to("meta"))
    assert x.is_meta and gradient.is_meta and x.shape == y.shape


def test_no_tensor_is_made_on_another_device(fixed, y):
    expected = fixed(y)
    with torch.device("meta"):
        close(fixed(y), expected, 0)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert fixed(torch.rand(y.shape)).shape == y.shape


@pytest.mark.parametrize("name", TO_TOLERANCE)
def test_solvers_make_no_tensor_on_the_default_device(name, y):
    model = TO_TOLERANCE[name]()
    expected = value_and_gradient(model, y)
    with torch.device("meta"):
        agree(value_and_gradient(model, y), expected, 0)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_no_nan_at_any_scale(model, y, scale):
    with warnings.catch_warnings(action="ignore"):
        for image in (scale * y, scale * torch.ones_like(y), 0 * y):
            image.requires_grad_()
            x = model(image)
            gradients = torch.autograd.grad(
                x.sum(), [image, *model.parameters()], allow_unused=True
            )
            assert all(t.isfinite().all() for t in (x, *gradients) if t is not None)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_equals_cpu(model):
    y = rand(2, 1, 3, 16)
    expected = value_and_gradient(model.double(), y)
    agree([t.cpu() for t in value_and_gradient(model.cuda(), y.cuda())], expected)
