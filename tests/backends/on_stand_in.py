"""Run by `test_devices.py` in a process of its own, since it registers a device."""

import copy
import itertools

import pytest
import stand_in
import torch
from stand_in import DEVICE
from support import close, scramble

from torchpd import Problem, solve
from torchpd._engine.run import Solve
from torchpd.consensus import Network
from torchpd.functions import L1, L21, Box, ElasticNet, Equals, SquaredL2
from torchpd.layers import (
    ConsensusLayer,
    GAFBALayer,
    LearnedTV,
    PAPCLayer,
    QPLayer,
    TVLayer,
    TVProx,
    UnrolledLayer,
    estimate_noise,
)
from torchpd.operators import MRI, Convolution, FilterBank, Gradient, Radon, check_adjoint
from torchpd.training import _cli, ssim

any_precision = pytest.mark.parametrize("float64", [True, False])


def blurred(layer, y):
    return layer(y, Convolution(y[0, 0, :3, :3] / 4))


def scanned(layer, y):
    scanner = MRI(y[0, 0] > 0.3)
    return layer(scanner(y), scanner).abs()


def on_matrix(layer, y):
    problem = Problem(g=ElasticNet(0.1), h=Equals(y[:, 0, 0, :4]), K=y[0, 1, :4])
    return layer(problem, y[:, 2, 0])


def on_image(layer, y):
    return layer(Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient()), y)


FIXED_LENGTH = {
    "tv": (lambda: TVLayer(4, [0.1, 0.2]), lambda layer, y: layer(y)),
    "tv map": (lambda: TVLayer(4, None), lambda layer, y: layer.solve(y, weight=y / 9).x),
    "tv blur": (lambda: TVLayer(4, data="poisson", tgv=2.0, bounds=(0, 1)), blurred),
    "learned": (lambda: LearnedTV(3, width=4), scanned),
    "colour": (lambda: LearnedTV.pretrained("denoise-color"), lambda layer, y: layer(y)),
    "filters": (lambda: LearnedTV(3, width=4, filter_size=3), blurred),
    "gafba": (lambda: GAFBALayer(4), on_matrix),
    "accelerated": (lambda: UnrolledLayer(4, "accelerated-pdhg"), on_matrix),
    "papc": (lambda: PAPCLayer(4), on_image),
}
OTHERS = {
    "ct": (lambda: TVLayer(4), lambda layer, y: layer(Radon(8, 40, 60)(y), Radon(8, 40, 60))),
    "nodes": (
        lambda: ConsensusLayer(Network.ring(2), 3),
        lambda layer, y: layer(Problem(f=SquaredL2(y)), y),
    ),
    "prox": (lambda: TVProx(1e-5), lambda layer, y: layer(y, 0.03)),
    "qp": (QPLayer, lambda layer, y: layer(y[0, 0] @ y[0, 0].T, -y[:, 1, 0], y[1, 2], 0.2, 1.0)),
    "solve": (
        torch.nn.Identity,
        lambda _, y: solve(Problem(SquaredL2(y[:, 0, 0]), Box(0), L1(0.1), y[0, 1]), y[:, 2, 0]).x,
    ),
}


def value_and_gradient(call, layer, y):
    x = call(layer, y := y.detach().requires_grad_())
    return x.detach(), torch.autograd.grad(x.square().sum(), y)[0]


@any_precision
@pytest.mark.parametrize("name", FIXED_LENGTH | OTHERS)
def test_the_device_gives_what_the_cpu_gives(name, float64):
    build, call = (FIXED_LENGTH | OTHERS)[name]
    layer, y = scramble(build(), 0.01), torch.rand(2, 3, 8, 8)
    expected = value_and_gradient(call, layer, y)
    with stand_in.running(float64) as reads:
        found = value_and_gradient(call, copy.deepcopy(layer).to(DEVICE), y.to(DEVICE))
        assert found[0].device == DEVICE and (name in OTHERS or reads == [])
        for part, wanted in zip(found, expected, strict=True):
            close(part.cpu(), wanted, 3e-3 * wanted.abs().max().item())


def pursuit(y):
    return Problem(g=L1(), h=Equals(y[:, 0, 0, :4]), K=y[0, 1, :4] - 0.5), y[:, 2, 0]


def impossible(y):
    return Problem(g=Box(0), h=Equals(y[:, 0, 0, :4] - 1), K=y[0, 1, :4]), y[:, 2, 0]


SOLVES = {
    "pursuit": lambda y: solve(*pursuit(y), "gafba", history=True),
    "impossible": lambda y: solve(*impossible(y), "pdhg", progress=True),
    "tv": lambda y: solve(Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient()), y),
    "prox": lambda y: TVProx().solve(y, 0.25),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_stopping_test_takes_one_read(name, monkeypatch):
    y, review, counts = torch.rand(2, 3, 8, 8), Solve.review, []
    expected = SOLVES[name](y)
    with stand_in.running() as reads:
        monkeypatch.setattr(Solve, "review", lambda *a: counts.append(len(reads)) or review(*a))
        found = SOLVES[name](y.to(DEVICE))
        assert {later - earlier for earlier, later in itertools.pairwise(counts)} == {1}
        assert found.status.tolist() == expected.status.tolist()


def test_bad_values_fail_clearly_without_a_read():
    with stand_in.running() as reads:
        y = torch.rand(1, 1, 4, 4).to(DEVICE)
        with pytest.raises(RuntimeError, match="weight must be non-negative"):
            TVLayer(2, None).to(DEVICE)(y, weight=-y)
        assert reads == []
        with pytest.raises(ValueError, match="weight must be non-negative"):
            L1(-y)


def test_a_linear_program_without_float64_gets_the_float64_answer():
    A, q = torch.cat([torch.randn(30, 30), torch.eye(30)]), torch.randn(2, 30)
    expected = QPLayer()(None, q.double(), A.double(), -1, 1)
    with stand_in.running(float64=False):
        for matrix in (A.to(DEVICE), A.to_sparse()):
            close(QPLayer()(None, q.to(DEVICE), matrix, -1, 1).cpu(), expected, 1e-5)


@pytest.mark.parametrize("build", [lambda k: FilterBank(k), lambda k: Convolution(k[0, 0])])
def test_tf32_convolutions_do_not_stall_a_solve(build):
    with stand_in.running(tf32=True):
        y, K = torch.rand(1, 1, 8, 8).to(DEVICE), build(torch.randn(2, 1, 3, 3).to(DEVICE))
        assert check_adjoint(K, y) < 1e-5
        assert solve(Problem(g=SquaredL2(y), h=L1(0.01), K=K), y, max_iter=1000).converged.item()


@any_precision
def test_the_command(float64, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: DEVICE)
    monkeypatch.setattr("torchpd.training._train_command.REPORT_CROP", 16)
    monkeypatch.setattr("torchpd.training._evaluate.TV_ITERATIONS", 20)
    flags = f"--steps 2 --width 2 --patch 16 --iterations 2 --holdout 1 --out {tmp_path}"
    with stand_in.running(float64):
        image = torch.rand(1, 1, 16, 16).to(DEVICE)
        close(ssim(image, image), 1.0)
        _cli.main(["train", *flags.split()])
        _cli.main(["eval", "--checkpoint", str(tmp_path), "--crop", "16"])
    assert (tmp_path / "result.png").exists()


def test_the_noise_estimate_needs_no_median_with_indices(monkeypatch):
    y = torch.rand(2, 1, 9, 8)
    expected = estimate_noise(y)
    monkeypatch.setattr(torch.Tensor, "median", None)  # deterministic CUDA refuses it
    with stand_in.running():
        close(estimate_noise(y.to(DEVICE)).cpu(), expected, 0)
