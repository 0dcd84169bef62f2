"""The library on a real GPU, where there is one."""

import copy

import pytest
import torch
from backends.device_cases import FIXED_LENGTH, OTHERS, SOLVES, smeared, value_and_gradient
from backends.test_devices import needs_cuda
from support import close, fused_step_cases, outputs, rand, randn, scramble

from torchpd import Problem, solve
from torchpd.functions import L1, ConvexRidge, SquaredL2
from torchpd.layers import LearnedTV, QPLayer, TVLayer, UnrolledQP
from torchpd.operators import FilterBank, LinearMap, Radon
from torchpd.training._cli import main as _cli

pytestmark = [
    needs_cuda,
    pytest.mark.filterwarnings("ignore::torchpd.operators.NormEstimateWarning"),
]


@pytest.mark.parametrize("isotropic", [True, False])
def test_triton_equals_eager_on_cuda(isotropic):
    layer = scramble(TVLayer(40, None, isotropic, per_iteration=True).double()).cuda()
    y, weight = (t.cuda().requires_grad_() for t in (rand(2, 3, 101, 77), 0.2 * rand(101, 77)))
    for found, wanted in zip(
        *(outputs(layer, b, y, weight) for b in ("auto", "eager")), strict=True
    ):
        close(found, wanted, 1e-8)


@pytest.mark.parametrize("name", fused_step_cases())
def test_fused_steps_equal_eager_on_cuda(name):
    layer, y, weight, A = fused_step_cases()[name](True)
    y, weight = (t.detach().cuda().requires_grad_() for t in (y, weight))
    pair = (outputs(layer.cuda(), b, y, weight, operator=A) for b in ("triton", "eager"))
    for found, wanted in zip(*pair, strict=True):
        close(found, wanted, 1e-8, 1e-8)


@pytest.mark.parametrize("name", FIXED_LENGTH | OTHERS)
def test_cuda_gives_what_the_cpu_gives(name):
    build, call = (FIXED_LENGTH | OTHERS)[name]
    layer, y = scramble(build(), 0.01).double(), rand(2, 3, 8, 8)
    expected = value_and_gradient(call, layer, y)
    found = value_and_gradient(call, copy.deepcopy(layer).cuda(), y.cuda())
    for part, wanted in zip(found, expected, strict=True):
        assert part.is_cuda
        close(part.cpu(), wanted, (1e-3 if name in OTHERS else 1e-6) * wanted.abs().max().item())


@pytest.mark.parametrize("name", FIXED_LENGTH)
def test_a_training_step_is_captured_in_a_cuda_graph(name):
    (build, call), y = FIXED_LENGTH[name], torch.rand(2, 3, 8, 8).cuda()
    given, graph = (call, scramble(build(), 0.01).cuda(), y), torch.cuda.CUDAGraph()
    value_and_gradient(*given)
    with torch.cuda.graph(graph):
        found = value_and_gradient(*given)
    y.mul_(0.9)
    graph.replay()
    for part, wanted in zip(found, value_and_gradient(*given), strict=True):
        close(part, wanted, 1e-3 * wanted.abs().max().item())


@pytest.mark.parametrize("name", SOLVES)
def test_solves_on_cuda(name):
    y = rand(2, 3, 8, 8)
    found, expected = SOLVES[name](y.cuda()), SOLVES[name](y)
    assert found.status.tolist() == expected.status.tolist()
    close(found.x[found.converged].cpu(), expected.x[expected.converged], 1e-3)


@pytest.mark.parametrize("kind", ["prepared", "sparse", "unrolled", "smoothed"])
def test_programs_on_cuda(kind):
    R, A, q = randn(12, 12), randn(20, 12), randn(5, 12)

    def solved(device):
        P, rows, cost = (R @ R.T).to(device), A.to(device), q.to(device).requires_grad_()
        x = {
            "prepared": lambda: QPLayer().prepare(P, rows)(cost, -0.2, 0.2),
            "sparse": lambda: QPLayer()(P.to_sparse(), cost, rows.to_sparse(), -0.2, 0.2),
            "unrolled": lambda: UnrolledQP(P, rows, 20).to(device)(cost, -0.2, 0.2),
            "smoothed": lambda: QPLayer(smoothing=1.0)(None, cost, rows, -0.2, 0.2),
        }[kind]()
        return x, torch.autograd.grad(x.square().sum(), cost)[0]

    for found, wanted in zip(solved("cuda"), solved("cpu"), strict=True):
        assert found.is_cuda
        close(found.cpu(), wanted, 1e-5)


def test_a_ridge_and_its_error_bound_on_cuda():
    ridge, y = ConvexRidge(1).double().requires_grad_(False), rand(2, 1, 16, 16)
    expected = solve(Problem(f=ridge, g=SquaredL2(y)), y)
    found = solve(Problem(f=ridge.cuda(), g=SquaredL2(y.cuda())), y.cuda())
    distance = (found.x.cpu() - expected.x).flatten(1).norm(dim=1)
    assert (distance <= found.error_bound.cpu() + expected.error_bound).all()
    assert distance.max() < 1e-3


@pytest.mark.parametrize("name", ["camera", "restore-color", "restore-gray", "denoise-gray"])
def test_shipped_models_on_cuda(name):
    """Their convolutions run in TF32 there."""
    model, channels = LearnedTV.pretrained(name), 1 if "gray" in name else 3
    y = torch.linspace(0, 1, 64).round(decimals=1) + 0.05 * torch.randn(1, channels, 48, 64)
    with torch.no_grad():
        expected = model(y)
        close(model.cuda()(y.cuda()).cpu(), expected, 2e-3)


def test_bad_values_raise_and_leave_cuda_working():
    y = torch.rand(1, 1, 4, 4).cuda()
    with pytest.raises(ValueError, match="weight must be non-negative"):
        TVLayer(2, None).cuda()(y, weight=-y)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        TVLayer(2).cuda()(y, LinearMap(smeared, smeared))
    close(TVLayer(2).cuda()(y).mean(), y.mean(), 1e-5)


def test_cuda_as_the_default_device():
    y = (scanner := Radon(16, 9))(rand(1, 1, 16, 16))
    expected = TVLayer(5).double()(y, scanner)
    with torch.device("cuda"):
        close(TVLayer(5).double()(y.cuda(), Radon(16, 9)).cpu(), expected, 1e-6)


def test_tf32_does_not_stall_a_solve_on_cuda():
    y, K = torch.rand(1, 1, 32, 32).cuda(), FilterBank(torch.randn(2, 1, 3, 3).cuda())
    torch.set_float32_matmul_precision("high")
    try:
        assert solve(Problem(g=SquaredL2(y), h=L1(0.05), K=K), y, max_iter=1000).converged.item()
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("task", ["denoise", "ct", "mri"])
def test_the_command_on_cuda(task, tmp_path):
    flags = f"--task {task} --steps 3 --width 4 --patch 24 --holdout 1 --out {tmp_path}"
    _cli.main(["train", *flags.split(), "--device", "cuda"])
    _cli.main(["reconstruct", str(tmp_path / "result.png"), "--device", "cuda"])
    assert len(list(tmp_path.glob("result*.png"))) == 2
