"""The fused kernels give the eager values and gradients."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import close, outputs, rand, randn, scramble

from torchpd._backends.cpu import threads as _threads
from torchpd._backends.tv.cpu import planes as _planes
from torchpd._backends.tv.cpu import scratch as _scratch
from torchpd._backends.tv.denoising import denoise, denoise_backward
from torchpd.layers import TVLayer, TVProx
from torchpd.operators import Convolution


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("shape", "iterations"),
    [
        ((2, 3, 7, 9), 13),
        ((1, 1, 1, 1), 2),
        ((1, 1, 1, 33), 1),
        ((3, 1, 40, 1), 30),
        ((1, 1, 210, 40), 27),
        ((1, 1, 20, 400), 27),
        ((1, 1, 530, 17), 27),
    ],
)
def test_fused_equals_eager(shape, iterations, threads, isotropic, monkeypatch):
    if threads == 1:  # keep no checkpoints, and take the planes one by one
        monkeypatch.setattr(_planes, "CHECKPOINT_BYTES", 0)
    layer = scramble(TVLayer(iterations, None, isotropic, per_iteration=True).double())
    y = rand(*shape).requires_grad_()
    weight = (0.3 * rand(*shape[:2], 1 if isotropic else 2, *shape[2:])).requires_grad_()
    expected = outputs(layer, "eager", y, weight)
    torch.set_num_threads(threads)
    # Scratch full of NaNs shows any read of a row that a sweep skipped.
    monkeypatch.setattr(_scratch._kept, "bytes", np.full(_scratch.KEPT_BYTES, 255, np.uint8), False)
    for found, wanted in zip(outputs(layer, "fused", y, weight), expected, strict=True):
        close(found, wanted, 1e-10, 1e-10)


@pytest.mark.parametrize("method", ["gafba", "pdhg", "gcp-ppa", "afba", "gafba1"])
def test_fused_equals_eager_in_float32_for_the_whole_family(method):
    layer = scramble(TVLayer(20, None, method=method))
    y, weight = (
        torch.rand(2, 1, 20, 20, requires_grad=True),
        torch.tensor([0.1, 0.2], requires_grad=True),
    )
    for found, wanted in zip(
        *(outputs(layer, b, y, weight) for b in ("fused", "eager")), strict=True
    ):
        close(found, wanted, 2e-4, 1e-3)


@pytest.mark.parametrize("isotropic", [True, False])
def test_prox_backends_agree(isotropic):
    y, weight = rand(2, 1, 6, 19).requires_grad_(), torch.tensor(0.05).double().requires_grad_()
    results = [TVProx(1e-10, isotropic=isotropic, backend=b)(y, weight) for b in ("fused", "eager")]
    close(*results, 1e-12)
    gradients = [torch.autograd.grad(x.pow(3).sum(), (y, weight)) for x in results]
    for found, wanted in zip(*gradients, strict=True):
        close(found, wanted, 1e-6)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
def test_auto_equals_eager_with_an_operator(isotropic, threads):
    torch.set_num_threads(threads)
    layer, blur = scramble(TVLayer(4, None, isotropic).double()), Convolution(rand(3, 3))
    y, weight = rand(3, 2, 131, 130).requires_grad_(), (0.1 * rand(131, 1)).requires_grad_()
    pair = (outputs(layer, backend, y, weight, operator=blur) for backend in ("auto", "eager"))
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-9, 1e-9)


def test_opcheck():
    z, steps = rand(2, 1, 5, 6).requires_grad_(), (0.1 + 0.3 * rand(19, 5)).requires_grad_()
    start = rand(2, 1, 5, 6).requires_grad_(), torch.zeros(2, 2, 5, 6).double()
    for weight in (rand(2, 1, 5, 6), rand(2, 2, 1, 1)):
        inputs = z, (0.1 * weight).requires_grad_(), steps, *start
        assert set(torch.library.opcheck(denoise, (*inputs, "cpu", 1)).values()) == {"SUCCESS"}
    inputs = [tensor.detach() for tensor in inputs]
    inputs = randn(2, 1, 5, 6), randn(2, 2, 5, 6), *inputs, *denoise(*inputs, "cpu", 1)[2:], "cpu"
    assert set(torch.library.opcheck(denoise_backward, inputs).values()) == {"SUCCESS"}


def test_a_start_of_its_own_gets_first_and_second_gradients():
    layer, results = scramble(TVLayer(19).double()), []
    inputs = y, x0 = rand(2, 1, 5, 6).requires_grad_(), rand(2, 1, 5, 6).requires_grad_()
    for layer.backend in ("fused", "eager"):
        first = torch.autograd.grad(layer(y, x0=x0).pow(3).sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(part.square().sum() for part in first), inputs)
        results.append([*first, *second])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-9)


@pytest.mark.parametrize("openmp", [True, False])
def test_concurrent_calls(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", lambda: None)
    torch.set_num_threads(2)
    layer, images = TVLayer(30, backend="fused"), torch.rand(6, 1, 1, 150, 100, requires_grad=True)

    def gradient(index):
        return torch.autograd.grad(layer(images[index]).square().sum(), images)[0][index]

    with ThreadPoolExecutor(3) as pool:
        for index, found in enumerate(pool.map(gradient, range(6))):
            close(found, gradient(index), 1e-6)


def denoise_batch(images):
    with torch.no_grad():
        return TVLayer(30, backend="fused")(torch.stack(images))


def test_data_loader_workers_after_the_parent_used_threads():
    torch.set_num_threads(2)
    images = torch.rand(2, 1, 150, 100)
    expected = denoise_batch(list(images))
    loader = torch.utils.data.DataLoader(
        images, num_workers=1, collate_fn=denoise_batch, timeout=120
    )
    close(torch.cat(list(loader)), expected, 1e-6)


@pytest.mark.parametrize("operator", [None, Convolution(torch.ones(3, 3).double() / 9)])
def test_a_dual_start_with_entries_beyond_the_border(operator):
    layer = scramble(TVLayer(20, None).double())
    y, weight = rand(2, 1, 9, 20).requires_grad_(), rand(2).requires_grad_()
    options = {"operator": operator, "dual0": 0.3 * randn(2, 1, 2, 9, 20)}
    pair = (outputs(layer, backend, y, weight, **options) for backend in ("fused", "eager"))
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-10, 1e-10)
