"""Run by `test_devices.py` under `TRITON_INTERPRET=1`, which must be set before Triton loads."""

import re

import pytest
import torch
from support import close, fused_step_cases, outputs, rand, scramble
from torch.utils.checkpoint import checkpoint
from triton.runtime import interpreter
from triton.runtime.interpreter import GridExecutor, InterpretedFunction

from torchpd._backends import gpu
from torchpd._backends.gpu import trial
from torchpd._backends.tv.gpu import planes, tiles
from torchpd.layers import LearnedTV, TVLayer, TVProx

both_norms = pytest.mark.parametrize("isotropic", [True, False])


@pytest.fixture(autouse=True)
def quick_calls(monkeypatch):
    """Most of the interpreter's time would go to patching its language again at each call, and to
    overflow checks that it does not report."""
    options = interpreter.InterpreterOptions(sanitize_overflow=False)
    monkeypatch.setattr(interpreter.interpreter_builder, "options", options)
    patched, launch, call = set(), GridExecutor.__call__, InterpretedFunction.__call__

    def quick(function, *arguments, **options):
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **options)
        patched.add(function.fn.__module__)
        return call(function, *arguments, **options)

    monkeypatch.setattr(InterpretedFunction, "__call__", quick)
    monkeypatch.setattr(
        GridExecutor, "__call__", lambda *a, **k: patched.clear() or launch(*a, **k)
    )


def inputs(shape, isotropic):
    weight = 0.3 * rand(*shape[:2], 1 if isotropic else 2, *shape[2:])
    return rand(*shape).requires_grad_(), weight.requires_grad_()


@both_norms
@pytest.mark.parametrize(
    ("shape", "iterations"),
    [
        ((2, 2, 7, 9), 2),
        ((1, 1, 1, 1), 2),
        ((1, 1, 1, 45), 5),
        ((1, 1, 45, 1), 1),
        ((1, 1, 19, 25), 7),
    ],
)
def test_values_and_gradients_equal_eager(shape, iterations, isotropic):
    layer = scramble(TVLayer(iterations, None, isotropic, per_iteration=True).double())
    y, weight = inputs(shape, isotropic)
    for found, wanted in zip(
        *(outputs(layer, b, y, weight) for b in ("triton", "eager")), strict=True
    ):
        close(found, wanted, 1e-10)


def test_the_tiles_of_float32(monkeypatch):
    for tiling in (planes.FORWARD, planes.BACKWARD):
        monkeypatch.setitem(tiling, 8, tiling[4])
    test_values_and_gradients_equal_eager((1, 1, 23, 51), 6, True)


def test_a_long_run_with_one_weight_in_float32(monkeypatch):
    monkeypatch.setattr(planes, "TAPED", 2)  # so that it is cut twice
    layer = scramble(TVLayer(11, None))
    y, weight = torch.rand(1, 1, 6, 7, requires_grad=True), torch.tensor(0.1, requires_grad=True)
    for found, wanted in zip(
        *(outputs(layer, b, y, weight) for b in ("triton", "eager")), strict=True
    ):
        close(found, wanted, 2e-4, 1e-3)


@both_norms
@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
def test_prox(isotropic):
    y, results = rand(1, 1, 4, 5).requires_grad_(), []
    for name in ("triton", "eager"):
        x = TVProx(1e-12, 8, isotropic, name)(y, 0.03)
        results.append([x, *torch.autograd.grad(x.pow(3).sum(), y)])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-8)


@both_norms
@pytest.mark.parametrize(
    "name", [name for name in fused_step_cases() if not re.search("blur|width", name)]
)
def test_fused_steps_equal_eager(name, isotropic):
    layer, y, weight, A = fused_step_cases()[name](isotropic)
    pair = (outputs(layer, b, y, weight, operator=A, iterations=2) for b in ("triton", "eager"))
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-10, 1e-10)


def test_filter_bank():
    model, y, results = (
        scramble(LearnedTV(3, width=2, filter_size=3).double(), 0.1),
        rand(1, 1, 13, 11),
        [],
    )
    for model.solver.backend in ("triton", "eager"):
        x = model(y)
        results.append([x, *torch.autograd.grad(x.pow(3).sum(), list(model.parameters()))])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-10)


def test_operators_compile_and_have_second_derivatives():
    layer, (y, weight) = TVLayer(2, None, backend="triton").double(), inputs((1, 1, 3, 4), True)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    close(*(torch.autograd.grad(f(y, weight=weight).pow(3).sum(), y)[0] for f in (compiled, layer)))
    assert torch.autograd.gradgradcheck(lambda y: layer(y, weight=weight), y, fast_mode=True)


def test_launches_and_memory(monkeypatch):
    launches, states = [], []
    monkeypatch.setattr(planes.Planes, "_launch", lambda _, kernel, *rest: launches.append(kernel))
    undo = planes.Planes._undo
    depth = [0]

    def counted(self, *arguments):
        depth[0] += 1
        states.append(depth[0] * planes.BRANCHES)
        result = undo(self, *arguments)
        depth[0] -= 1
        return result

    monkeypatch.setattr(planes.Planes, "_undo", counted)
    x = TVLayer(500, backend="triton")(torch.rand(1, 1, 4, 4))
    forward = len(launches)
    x.sum().backward()
    assert forward <= 500 / 4 and len(launches) - forward <= 500 and tiles.pull_back in launches
    assert max(states) <= 16


@pytest.mark.parametrize("fault", [None, "disagree", "failed to build"])
def test_auto_trusts_the_kernels_only_after_comparing_them(fault, monkeypatch):
    cpu, advance = torch.device("cpu"), planes.Planes.advance
    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.setattr(trial, "SIZE", (5, 6))
    if fault is None:
        x = torch.zeros(1, requires_grad=True)
        trusted = checkpoint(
            lambda x: gpu.is_trusted(cpu, torch.float32, trial.disagreement) * x.exp(),
            x,
            use_reentrant=False,
        )
        assert torch.autograd.grad(trusted, x)[0] == 1
        return
    wrong = (lambda *a: 1.1 * advance(*a)) if fault == "disagree" else (lambda *a: 1 / 0)
    monkeypatch.setattr(planes.Planes, "advance", wrong)
    with pytest.warns(RuntimeWarning, match=fault):
        assert not gpu.is_trusted(cpu, torch.float32, trial.disagreement)
    assert not gpu.is_trusted(cpu, torch.float32, trial.disagreement)
