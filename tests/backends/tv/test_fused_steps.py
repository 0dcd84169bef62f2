"""TV with an operator runs in fused steps or patches, which give the eager values and gradients."""

import functools

import numpy as np
import pytest
import torch
from support import close, fused_step_cases, outputs, rand, randn, scramble, tensor
from torch.autograd.graph import saved_tensors_hooks

from torchpd._backends import cpu
from torchpd._backends.cpu import threads, trial
from torchpd._backends.tv import data_terms, fused_steps, patches
from torchpd._backends.tv.cpu import patches as patch_kernels
from torchpd._backends.tv.cpu import scratch
from torchpd.layers import TVLayer
from torchpd.operators import MRI, Convolution


@pytest.mark.parametrize(
    ("isotropic", "thread_count", "in_patches"),
    [(True, 1, True), (False, 1, True), (True, 3, True), (False, 3, False), (True, 1, False)],
)
@pytest.mark.parametrize("name", fused_step_cases())
def test_fused_steps_equal_eager(name, isotropic, thread_count, in_patches, monkeypatch):
    calls = []
    for backend in (fused_steps.FusedSteps, patches.Patches):
        monkeypatch.setattr(backend, "run", lambda *a, run=backend.run: calls.append(1) or run(*a))
    monkeypatch.setattr(patch_kernels, "LONGEST_BLOCK", 3)
    monkeypatch.setattr(patches, "MOST_PIXELS", patches.MOST_PIXELS * in_patches)
    # Scratch full of NaNs shows any read of what was not written.
    monkeypatch.setattr(scratch._kept, "bytes", np.full(4 << 20, 255, np.uint8), False)
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 1)
    torch.set_num_threads(thread_count)
    layer, y, weight, operator = fused_step_cases()[name](isotropic)
    pair = [outputs(layer, b, y, weight, operator=operator) for b in ("auto", "eager")]
    assert calls
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-9, 1e-9)


def test_a_learned_kernel_gets_its_gradient():
    kernel, y = rand(3, 3).requires_grad_(), rand(2, 1, 6, 8)
    layers = (TVLayer(4, backend=name).double() for name in ("auto", "eager"))
    close(*(torch.autograd.grad(f(y, Convolution(kernel)).pow(3).sum(), kernel)[0] for f in layers))


@pytest.mark.parametrize("is_learned", [False, True])
def test_coils_and_masks_for_each_sample_and_frame(is_learned, monkeypatch):
    monkeypatch.setattr(data_terms, "CACHED_ENTRIES", 2 * 2 * 3 * 20)
    coils = randn(3, 2, 4, 5, dtype=torch.complex128).requires_grad_(is_learned)
    y, results = randn(3, 2, 3, 4, 5, dtype=coils.dtype).requires_grad_(), []
    scanner = MRI(rand(3, 1, 3, 4, 5), coils)
    for name in ("auto", "eager"):
        x = TVLayer(3, 0.1, False, name, metric="identity").double()(y, scanner)
        results.append([x, *torch.autograd.grad(x.abs().sum(), (y, coils)[: 1 + is_learned])])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-10)


def test_second_derivatives():
    layer, blur = scramble(TVLayer(3, None).double()), Convolution(rand(3, 3))
    y, weight = rand(1, 1, 4, 6).requires_grad_(), (0.1 * rand(4, 6)).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda y, w: layer(y, blur, w), (y, weight), fast_mode=True)


def test_patches_in_float32():
    layer, weight = scramble(TVLayer(12, None)), torch.tensor([0.02], requires_grad=True)
    y, blur = torch.rand(2, 1, 40, 36, requires_grad=True), Convolution(torch.rand(7, 7) / 25)
    pair = (outputs(layer, backend, y, weight, operator=blur) for backend in ("auto", "eager"))
    for found, wanted in zip(*pair, strict=True):
        assert (found - wanted).norm() <= 1e-3 * wanted.norm()


@pytest.mark.parametrize("name", ["blur by sample", "bounds", "coils"])
def test_batched_and_second_gradients_equal_eager(name):
    layer, y, weight, operator = fused_step_cases()[name](True)
    results = []
    for layer.backend in ("auto", "eager"):
        losses = layer(y, operator, weight).abs().pow(3).flatten()[:2]
        rows, inputs = torch.eye(2).double(), (y, weight, layer.steps.tau)

        def gradients(row, losses=losses, inputs=inputs, **options):
            return torch.autograd.grad(losses, inputs, row, retain_graph=True, **options)

        size = sum(part.abs().square().sum() for part in gradients(rows[0], create_graph=True))
        batched = *gradients(rows, is_grads_batched=True), *torch.vmap(gradients)(rows)
        results.append([*batched, *torch.autograd.grad(size, inputs)])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-9, 1e-8)


def test_a_numba_that_cannot_build_the_kernels_gives_a_warning(monkeypatch):
    layer, y, weight, operator = fused_step_cases()["column"](True)
    expected = layer(y, operator, weight)
    monkeypatch.setattr(cpu, "_builds", functools.cache(cpu._builds.__wrapped__))
    monkeypatch.setattr(trial, "_first_roots", trial._first_roots.py_func)
    monkeypatch.delattr(fused_steps.FusedSteps, "objection")
    with pytest.warns(RuntimeWarning, match="CPU kernels do not build"):
        close(layer(y, operator, weight), expected, 1e-12)


def test_setting_up_applies_the_operator_once(monkeypatch):
    calls, filtered = [], Convolution._filter
    monkeypatch.setattr(
        Convolution, "_filter", lambda *a, **k: calls.append(1) or filtered(*a, **k)
    )
    TVLayer(2).double()(rand(1, 1, 8, 8), Convolution(rand(7, 7)))
    assert len(calls) == 1


@pytest.mark.parametrize("other", [1e12, 0.0, torch.inf])
def test_planes_that_could_share_an_fft_stay_independent(other):
    layer, blur, y = TVLayer(3).double(), Convolution(rand(3, 3) / 4), rand(2, 1, 6, 8)
    y[1] *= 1e-12
    x = layer(y.requires_grad_(), blur)
    (gradient,) = torch.autograd.grad(x, y, tensor([1, other]).view(2, 1, 1, 1).expand_as(x))
    close(x[1:], layer(y[1:], blur), 1e-24)
    close(gradient[0], torch.autograd.grad(layer(y[:1], blur).sum(), y)[0][0], 1e-12)
    assert other != 0 or not gradient[1].any()


def test_checkpoints_keep_less_than_an_image_for_each_iteration():
    y, blur, results = rand(1, 1, 32, 32).requires_grad_(), Convolution(rand(3, 3)), []
    for backward in ("unroll", "checkpoint"):
        sizes = []
        with saved_tensors_hooks(lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t):
            x = TVLayer(400, backward=backward).double()(y, blur)
        results.append(torch.autograd.grad(x.square().sum(), y)[0])
    assert sum(sizes) < 100 * y.numel()
    close(*results, 1e-12)
