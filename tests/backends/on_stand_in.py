"""Run by `test_devices.py` in a process of its own, since it registers a device."""

import contextlib
import copy
import itertools
import weakref

import pytest
import stand_in
import torch
from backends.device_cases import FIXED_LENGTH, OTHERS, SOLVES, blurred, smeared, value_and_gradient
from stand_in import DEVICE
from support import close, scramble

from torchpd import Problem, solve
from torchpd._backends import ct
from torchpd._backends.gpu import trial
from torchpd._core.devices import average_pool
from torchpd._engine.method_solver import MethodSolver
from torchpd.consensus import Network
from torchpd.functions import L1, Nuclear, SquaredL2
from torchpd.layers import (
    LearnedTV,
    QPLayer,
    TVLayer,
    estimate_noise,
)
from torchpd.operators import (
    Convolution,
    FilterBank,
    LinearMap,
    Matrix,
    Radon,
    _probing,
    check_adjoint,
)
from torchpd.training import ssim
from torchpd.training._cli import main as _cli

pytestmark = pytest.mark.filterwarnings("ignore::torchpd.operators.NormEstimateWarning")
any_precision = pytest.mark.parametrize("float64", [True, False])


@any_precision
@pytest.mark.parametrize("name", FIXED_LENGTH | OTHERS)
def test_the_device_gives_what_the_cpu_gives(name, float64):
    build, call = (FIXED_LENGTH | OTHERS)[name]
    layer, y = scramble(build(), 0.01), torch.rand(2, 3, 8, 8)
    expected = value_and_gradient(call, layer, y)
    with stand_in.running(float64):
        arguments = call, copy.deepcopy(layer).to(DEVICE), y.to(DEVICE)
        found = value_and_gradient(*arguments)
        assert found[0].device == DEVICE
        if name in FIXED_LENGTH and float64:
            with stand_in.capturing():
                found = value_and_gradient(*arguments)
        for part, wanted in zip(found, expected, strict=True):
            close(part.cpu(), wanted, 3e-3 * wanted.abs().max().item())


def test_a_model_that_estimates_its_noise_is_captured():
    layer, y = LearnedTV.pretrained("restore-gray"), torch.rand(1, 1, 8, 8)
    with torch.no_grad():
        expected = blurred(layer, y)
        with stand_in.running():
            blurred(layer := layer.to(DEVICE), y := y.to(DEVICE))
            with stand_in.capturing():
                found = blurred(layer, y)
            close(found.cpu(), expected, 1e-3)


def test_the_stand_in_counts_uploads():
    with stand_in.running():
        x = torch.ones(2).to(DEVICE)
        x.copy_(torch.ones(2)), x[[1, 0]], torch.tensor([1.0], device=DEVICE), x + 1
        assert len(stand_in.rules.uploads) == 4
        with stand_in.capturing(), pytest.raises(RuntimeError, match="during a capture"):
            torch.ones(2).to(DEVICE)


def test_an_uploaded_constant_follows_its_edits():
    weight = torch.tensor([[0.25, 0.5]])
    with stand_in.running():
        x = torch.ones(1, 2).to(DEVICE)
        close(L1(weight)(x).cpu(), [0.75])
        close(L1(weight.mul_(2))(x).cpu(), [1.5])


def test_what_a_graph_reads_outlives_its_cache():
    with stand_in.running():
        like = torch.ones(5).to(DEVICE)
        _probing.probe(like)
        cached = weakref.ref(_probing._cached_normal(like.shape, like.dtype, like.device, 0))
        with stand_in.capturing():
            _probing.probe(like)
        _probing._cached_normal.cache_clear()
        assert cached() is not None


@pytest.mark.parametrize("name", ["function", "nodes", "few rays", "cones", "qp"])
def test_a_default_device_changes_nothing(name):
    (build, call), y = (FIXED_LENGTH | OTHERS)[name], torch.rand(2, 3, 8, 8)
    expected = call(build(), y)
    _probing._cached_normal.cache_clear()
    with stand_in.running(), torch.device(DEVICE):
        close(call(build(), y.to(DEVICE)).cpu(), expected, 1e-3)


def test_nor_does_it_spoil_the_inputs_on_which_triton_is_tried(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("torchpd._backends.ct.gpu.ray_sums", ct.in_torch)
    with stand_in.running(), torch.device(DEVICE):
        trials = trial._cases(torch.empty(0))
        assert {tensor.device for *_, given in trials for tensor in given} == {DEVICE}
        assert ct._disagreement(DEVICE, torch.float32) is None


@pytest.mark.parametrize("channels", [1, 3])
def test_pooling_of_channels_last_images_has_the_right_gradient(channels):
    y, options = torch.rand(2, 6, 7, channels).movedim(-1, 1), (5, 1, 2)
    expected = value_and_gradient(lambda _, y: torch.nn.functional.avg_pool2d(y, *options), None, y)
    with stand_in.running():
        found = value_and_gradient(lambda _, y: average_pool(y, *options), None, y.to(DEVICE))
        for part, wanted in zip(found, expected, strict=True):
            close(part.cpu(), wanted, 1e-6)


@pytest.mark.parametrize("name", ["denoise-color", "camera"])
def test_models_take_channels_last_images(name):
    layer, y = LearnedTV.pretrained(name), torch.rand(1, 3, 16, 16)
    expected = value_and_gradient(type(layer).__call__, layer, y)[1]
    with stand_in.running():
        y = y.contiguous(memory_format=torch.channels_last).to(DEVICE)
        found = value_and_gradient(type(layer).__call__, layer.to(DEVICE), y)[1]
        close(found.cpu(), expected, 3e-3 * expected.abs().max().item())


@pytest.mark.parametrize("name", SOLVES)
def test_a_stopping_test_takes_one_read(name, monkeypatch):
    y, review, counts = torch.rand(2, 3, 8, 8), MethodSolver.review, []
    expected = SOLVES[name](y)
    with stand_in.running() as reads:
        monkeypatch.setattr(
            MethodSolver, "review", lambda *a: counts.append(len(reads)) or review(*a)
        )
        found = SOLVES[name](y.to(DEVICE))
        assert {later - earlier for earlier, later in itertools.pairwise(counts)} == {1}
        assert found.status.tolist() == expected.status.tolist()


BAD_CALLS = {
    "weight must be non-negative": lambda y: TVLayer(2, None).to(DEVICE)(y, weight=-y),
    "adjoint is wrong": lambda y: TVLayer(2).to(DEVICE)(y, LinearMap(smeared, smeared)),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_values_raise_as_on_the_cpu(message):
    with stand_in.running(), pytest.raises(ValueError, match=message):
        BAD_CALLS[message](torch.rand(1, 1, 4, 4).to(DEVICE))


def test_in_a_graph_a_bad_value_stops_the_device():
    with stand_in.running():
        layer, y = TVLayer(2, None).to(DEVICE), torch.rand(1, 1, 4, 4).to(DEVICE)
        with stand_in.capturing(), pytest.raises(RuntimeError, match="weight must be non-negative"):
            layer(y, weight=-y)


def test_a_linear_program_without_float64_gets_the_float64_answer():
    A, q = torch.cat([torch.randn(30, 30), torch.eye(30)]), torch.randn(2, 30)
    expected = QPLayer()(None, q.double(), A.double(), -1, 1)
    with stand_in.running(float64=False):
        for matrix in (A.to(DEVICE), A.to_sparse()):
            close(QPLayer()(None, q.to(DEVICE), matrix, -1, 1).cpu(), expected, 1e-5)


@contextlib.contextmanager
def rounding(precision="high"):
    """cuDNN's default TF32, and with "high" that of matrix products too."""
    torch.set_float32_matmul_precision(precision)
    try:
        with stand_in.running(tf32=True):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


ROUNDED = {
    "filters": lambda k: FilterBank(k[:6, :3].reshape(2, 1, 3, 3)),
    "convolution": lambda k: Convolution(k[:3, :3]),
    "matrix": lambda k: Matrix(k / 4),
}


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize("name", ROUNDED)
def test_tf32_rounds_no_operator(name, precision):
    def results(k, y):
        K = ROUNDED[name](k)
        value, gradient = value_and_gradient(lambda _, y: K(y), None, y)
        return value, gradient, K.adjoint(value)

    k, y = torch.randn(32, 32), torch.rand(2, 1, 32, 32)
    expected = results(k.double(), y.double())
    with rounding(precision):
        assert check_adjoint(ROUNDED[name](k.to(DEVICE)), y.to(DEVICE)) < 1e-5
        for found, wanted in zip(results(k.to(DEVICE), y.to(DEVICE)), expected, strict=True):
            assert (found.cpu() - wanted).norm() <= 1e-6 * wanted.norm()  # TF32 gives 3e-4


def test_nor_a_prox_or_an_exchange_between_nodes():
    def results(x):
        return [
            Nuclear(0.1).prox(x, 1.0),
            Matrix(x[0, 0] / 4).resolvent(x, 1.0),
            Radon(8, 5).resolvent(x, 0.01),
            Network.ring(3).disagreement(x),
        ]

    x = torch.randn(3, 1, 8, 8)
    expected = results(x.double())
    with rounding():
        for found, wanted in zip(results(x.to(DEVICE)), expected, strict=True):
            assert (found.cpu() - wanted).norm() <= 1e-5 * wanted.norm()


def test_tf32_does_not_stall_a_solve():
    with rounding():
        y, K = torch.rand(1, 1, 32, 32).to(DEVICE), FilterBank(torch.randn(2, 1, 3, 3).to(DEVICE))
        assert solve(Problem(g=SquaredL2(y), h=L1(0.05), K=K), y, max_iter=1000).converged.item()


@any_precision
def test_the_command(float64, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: DEVICE)
    monkeypatch.setattr("torchpd.training._cli.train.REPORT_CROP", 16)
    monkeypatch.setattr("torchpd.training._restore.classical.TV_ITERATIONS", 20)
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
