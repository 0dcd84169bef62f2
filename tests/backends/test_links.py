"""TV with an operator runs in links, which give the eager values and gradients."""

import numpy as np
import pytest
import torch
from support import close, linked_cases, outputs, rand, scramble

from torchpd._backends.cpu import backend, patches, scratch, threads
from torchpd.layers import TVLayer
from torchpd.operators import Convolution


@pytest.mark.parametrize("in_patches", [True, False])
@pytest.mark.parametrize("thread_count", [1, 3])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("name", linked_cases())
def test_links_equal_eager(name, isotropic, thread_count, in_patches, monkeypatch):
    calls, linked = [], backend.Kernels.linked
    monkeypatch.setattr(backend.Kernels, "linked", lambda *a: calls.append(1) or linked(*a))
    monkeypatch.setattr(patches, "LONGEST_BLOCK", 3)
    monkeypatch.setattr(patches, "MOST_PIXELS", patches.MOST_PIXELS * in_patches)
    # Scratch full of NaNs shows any read of what was not written.
    monkeypatch.setattr(scratch._kept, "bytes", np.full(4 << 20, 255, np.uint8), False)
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 1)
    torch.set_num_threads(thread_count)
    layer, y, weight, operator = linked_cases()[name](isotropic)
    pair = [outputs(layer, b, y, weight, operator=operator) for b in ("auto", "eager")]
    assert calls
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-9, 1e-9)


def test_a_learned_kernel_gets_its_gradient():
    kernel, y = rand(3, 3).requires_grad_(), rand(2, 1, 6, 8)
    layers = (TVLayer(4, backend=name).double() for name in ("auto", "eager"))
    close(*(torch.autograd.grad(f(y, Convolution(kernel)).pow(3).sum(), kernel)[0] for f in layers))


def test_second_derivatives():
    layer, blur = scramble(TVLayer(3, None).double()), Convolution(rand(3, 3))
    y, weight = rand(1, 1, 4, 6).requires_grad_(), (0.1 * rand(4, 6)).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda y, w: layer(y, blur, w), (y, weight), fast_mode=True)
