"""With a cold cache, small jobs run without kernels, and long ones move to them."""

from collections import defaultdict

import numba
import pytest
import torch
from support import close

from torchpd._backends import cpu
from torchpd._backends.cpu import payback, simd, trial
from torchpd.layers import LearnedTV, QPLayer, TVLayer, TVProx
from torchpd.operators import Convolution, Radon

LEARNED = LearnedTV(2, width=2, filter_size=3).double()
A = torch.cat([torch.eye(3), torch.ones(1, 3)]).double()
JOBS = {
    "denoising": lambda y: TVLayer(4, 0.1).double()(y, x0=y.square()),
    "prox": lambda y: TVProx(1e-9)(y[..., :4, :4], 0.1),
    "patches": lambda y: TVLayer(4).double()(y, Convolution(torch.ones(3, 3) / 9)),
    "steps": lambda y: TVLayer(4, bounds=(0, 1)).double()(y),
    "filters": LEARNED,
    "ct": lambda y: (scanner := Radon(16, 5)).filtered_backprojection(scanner(y)),
    "qp": lambda y: QPLayer()(A[:3], -y[:, 0, 0, :3], A, lower=0.1, upper=1.0),
}


@pytest.fixture
def built(monkeypatch):
    """Empties the cache, and lists the times that a job asked for kernels."""
    asked = []
    monkeypatch.setattr(payback, "_is_long_job", False)
    monkeypatch.setattr(payback, "_was_compiled", lambda loops: False)
    monkeypatch.setattr(payback, "_spent", defaultdict(float))
    monkeypatch.setattr(cpu, "is_available", lambda: asked.append(1) or True)
    return asked


def with_gradient(job, y):
    x = job(y)
    return x, *torch.autograd.grad(x.square().sum(), y)


@pytest.mark.parametrize("name", JOBS)
def test_a_small_job_gives_what_kernels_give_without_them(name, built, monkeypatch):
    y = torch.rand(2, 1, 16, 16, dtype=torch.float64, requires_grad=True)
    early = with_gradient(JOBS[name], y)
    assert not built
    monkeypatch.setattr(payback, "PATIENCE", 0)
    for found, wanted in zip(early, with_gradient(JOBS[name], y), strict=True):
        close(found, wanted, 1e-4 if name == "prox" else 1e-7)
    assert built


def test_a_loop_of_small_calls_moves_to_kernels_and_stays(built, monkeypatch):
    monkeypatch.setattr(payback, "PATIENCE", 0.02)
    layer, y, counts = TVLayer(10), torch.rand(1, 1, 8, 8), []
    for _ in range(20):
        layer(y)
        counts.append(len(built))
    assert counts[3] == 0 and counts[-1] > counts[-2] > counts[-3] > 0


def test_a_long_backward_pass_moves_to_kernels(built, monkeypatch):
    y, layer = torch.rand(1, 1, 8, 8, dtype=torch.float64, requires_grad=True), TVLayer(40).double()
    x = layer(y).square().sum()
    early = torch.autograd.grad(x, [y, *layer.parameters()], retain_graph=True)
    monkeypatch.setattr(payback, "PATIENCE", 0)
    for pair in zip(early, torch.autograd.grad(x, [y, *layer.parameters()]), strict=True):
        close(*pair, 1e-10)
    assert built


def test_second_and_batched_derivatives_before_kernels(built):
    y, layer = torch.rand(1, 1, 3, 4, dtype=torch.float64, requires_grad=True), TVLayer(3).double()
    assert torch.autograd.gradcheck(layer, y, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(layer, y, fast_mode=True)
    assert not built


def test_compiled_kernels_are_found_on_disk(tmp_path, monkeypatch):
    is_on_disk = payback._is_on_disk.__wrapped__
    assert cpu.is_available() and is_on_disk("cpu.trial")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_on_disk("cpu.trial")
    monkeypatch.setattr(trial, "_first_roots", simd.kernel(trial._first_roots.py_func))
    trial.check()
    assert is_on_disk("cpu.trial")
