"""Stopping, statuses and gradients of `solve`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ALL_METHODS, close, rand, randn, tensor, zeros

from torchpd import ConvergenceWarning, Problem, Status, solve
from torchpd._engine import restarts
from torchpd.functions import L1, L21, Box, ElasticNet, Equals, Linear, Smooth, SquaredL2
from torchpd.layers import GAFBALayer, PAPCLayer
from torchpd.operators import Gradient, LinearMap, Matrix


def denoising(y, weight):
    return Problem(g=SquaredL2(y), h=L21(weight), K=Gradient())


def projection(z, A, b):
    return Problem(f=SquaredL2(z), h=Equals(b), K=A)


@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(-6, 6), st.floats(-3, 3), st.booleans())
def test_any_scale_needs_no_tuning_and_is_never_falsely_converged(seed, size, norm, weight, single):
    torch.manual_seed(seed)
    A, z = 10**norm * randn(2, 6) * 10 ** randn(2, 1), 10**size * randn(2, 6)
    b = 10**size * randn(2, 6) @ A.T
    x0 = torch.zeros(2, 6, dtype=torch.float32 if single else torch.float64)
    result = solve(Problem(g=SquaredL2(z, 10**weight), h=Equals(b), K=A), x0)
    assert result.converged.all()
    close(result.x, z - (z @ A.T - b) @ A.pinverse().T, 10**size * (2e-3 if single else 2e-5))


def test_tiny_fixed_steps_are_not_mistaken_for_convergence():
    steps = {"tau": 1e-9, "sigma": 1e-9}
    result = solve(denoising(rand(1, 1, 4, 4), 0.1), zeros(1, 1, 4, 4), max_iter=50, steps=steps)
    assert result.status.item() == Status.MAX_ITER and result.residual > 0.1


@pytest.mark.parametrize(
    "method", [m for m in ALL_METHODS if "alm" not in m and m != "primal-pdhg"]
)
def test_weight_convention(method):
    y = tensor([0, 1]).expand(4, 1, 1, 2)
    term = {"f" if method == "papc" else "g": SquaredL2(y)}
    result = solve(Problem(**term, h=L21(tensor([0, 0.1, 0.3, 1])), K=Gradient()), y, method)
    assert result.converged.all()
    close(result.x.flatten(1), [[0, 1], [0.1, 0.9], [0.3, 0.7], [0.5, 0.5]], 1e-5)


def test_tolerance_below_precision():
    y = torch.tensor([[[[0.0, 1.0]]]])
    result = solve(denoising(y, 0.1), y, tol=1e-12, max_iter=500)
    close(result.x.flatten(), [0.1, 0.9], 1e-5)
    assert result.converged.item() == (result.residual.item() <= 1e-12)


def test_samples_stop_alone_and_stop_costing(monkeypatch):
    y, weights, sizes = rand(2, 1, 8, 8), tensor([0.001, 0.2]), []
    forward = Gradient.__call__
    monkeypatch.setattr(Gradient, "__call__", lambda K, x: sizes.append(len(x)) or forward(K, x))
    both = solve(denoising(y, weights), y)
    assert both.iterations[0] < both.iterations[1] and sizes.count(1) > sizes.count(2)
    for i in range(2):
        alone = solve(denoising(y[i : i + 1], weights[i]), y[i : i + 1])
        close(both.x[i], alone.x[0], 1e-12)
        assert both.iterations[i] == alone.iterations


@pytest.mark.parametrize("backward", ["implicit", "one-step", "unroll", "checkpoint"])
@pytest.mark.parametrize("fault", [Status.NONFINITE, Status.INFEASIBLE])
def test_a_bad_sample_spoils_no_other(backward, fault):
    A, b = (
        rand(1, 3).requires_grad_(),
        tensor([[0.2], [torch.nan if fault == Status.NONFINITE else -1]]),
    )

    def run(b):
        result = solve(
            Problem(SquaredL2(), Box(0, 1), Equals(b), A), zeros(len(b), 3), backward=backward
        )
        return result, torch.autograd.grad(result.x[0].square().sum(), A)[0]

    (both, gradient), (alone, expected) = run(b), run(b[:1])
    assert both.status.tolist() == [Status.CONVERGED, fault]
    close(both.x[0], alone.x[0], 1e-12)
    close(gradient, expected, 1e-10)


def test_unbounded_problem_is_reported():
    result = solve(Problem(f=Linear(tensor([-1, 0])), h=Box(0), K=tensor([[1, 1]])), zeros(1, 2))
    assert result.status.item() == Status.UNBOUNDED


def test_warm_start_history_and_progress(capsys):
    y = rand(2, 1, 6, 6)
    cold = solve(denoising(y, 0.1), y, history=True, progress=True)
    assert "residual" in capsys.readouterr().err
    assert cold.history.residuals.shape == (len(cold.history.iterations), 2)
    close(cold.history.residuals[-1], cold.residual, 0)
    warm = solve(denoising(y, 0.1), cold.x, tol=1e-6, dual0=cold.dual)
    assert (warm.iterations <= 10).all()


def test_implicit_gradient_equals_the_unrolled_one_where_the_dual_is_not_unique():
    y, weight = rand(1, 1, 5, 5).requires_grad_(), tensor(0.15, requires_grad=True)
    probe = randn(1, 1, 5, 5)

    def gradients(**options):
        x = solve(Problem(g=SquaredL2(y), h=L1(weight), K=Gradient()), y.detach(), **options).x
        return torch.cat([g.flatten() for g in torch.autograd.grad((x * probe).sum(), (y, weight))])

    close(gradients(tol=1e-10), gradients(tol=0, max_iter=1000, backward="unroll"), 1e-7)


def test_repeated_constraints_and_second_derivatives():
    def solution(z, A, b):
        return solve(projection(z, A.repeat(2, 1), b.repeat(1, 2)), zeros(1, 3), tol=1e-12).x

    inputs = [value.requires_grad_() for value in (randn(1, 3), randn(1, 3), randn(1, 1))]
    assert torch.autograd.gradcheck(solution, inputs, eps=1e-5, fast_mode=True)
    assert torch.autograd.gradgradcheck(solution, inputs, eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("style", ["matrix", "captured operator", "captured function"])
def test_gradient_reaches_the_operator(style):
    a = tensor(2.0, requires_grad=True)
    f = {
        "matrix": SquaredL2(1.0, operator=Matrix(a.reshape(1, 1))),
        "captured operator": SquaredL2(1.0, operator=LinearMap(lambda x: a * x, norm=2)),
        "captured function": Smooth(lambda x: (a * x - 1).square().sum(1) / 2, 4),
    }[style]
    x = solve(Problem(f=f), zeros(1, 1)).x
    close(x, 0.5)
    close(torch.autograd.grad(x.sum(), a)[0], -0.25)


def test_one_step_gradient_is_a_descent_direction():
    b = randn(1, 2).requires_grad_()
    problem = Problem(g=ElasticNet(0.01, 1), h=Equals(b), K=randn(2, 5))
    exact, rough = (
        torch.autograd.grad(solve(problem, zeros(1, 5), backward=mode).x.square().sum(), b)[0]
        for mode in ("implicit", "one-step")
    )
    assert (exact * rough).sum() > 0


@pytest.mark.parametrize("backward", ["implicit", "one-step"])
def test_memory_does_not_grow_with_the_iterations(backward):
    y = rand(1, 1, 6, 6).requires_grad_()

    def saved(count):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            solve(denoising(y, 0.1), y, tol=0, max_iter=count, backward=backward)
        return sum(sizes)

    assert saved(100) == saved(2000) > 0


def test_unconverged_backward_warns_and_zero_gradient_does_not():
    y = rand(1, 1, 12, 12).requires_grad_()
    x = solve(denoising(y, 0.3), y, max_iter=3).x
    assert not torch.autograd.grad(0 * x.sum(), y, retain_graph=True)[0].any()
    with pytest.warns(ConvergenceWarning, match="backward solve"):
        x.square().sum().backward()


@pytest.mark.parametrize("kind", [GAFBALayer, PAPCLayer])
def test_layers_run_on_to_a_tolerance(kind):
    z, A, b = randn(2, 5, requires_grad=True), randn(2, 5), randn(2, 2)
    x = kind(4, per_iteration=True, tol=1e-10)(projection(z, A, b), zeros(2, 5))
    expected = z - (z @ A.T - b) @ A.pinverse().T
    close(x, expected, 1e-8)
    close(*(torch.autograd.grad(v.square().sum(), z)[0] for v in (x, expected)), 1e-7)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        kind(4, tol=1e-10, max_iter=5)(projection(z, A, b), zeros(2, 5))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_iters": 10}, TypeError, "max_iters"),
        ({"method": "pdgh"}, ValueError, "method must be one of"),
        ({"backward": "adjoint"}, ValueError, "backward must be one of"),
        ({"tol": -1}, ValueError, "tol"),
        ({"steps": {"theta": 1}}, ValueError, "no step 'theta'"),
        ({"dual0": zeros(1, 5)}, ValueError, "dual0"),
        ({"x0": torch.zeros(1, 2, dtype=torch.long)}, TypeError, "floating-point"),
        ({"x0": zeros(2)}, ValueError, "batch first"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        solve(Problem(h=L1()), **{"x0": zeros(1, 2), **options})


@pytest.mark.parametrize("method", ["auto", "pdhg"])
def test_steps_stop_changing(method, monkeypatch):
    monkeypatch.setattr(restarts, "MOST_RESTARTS", 2)
    A = randn(12, 30)
    problem = Problem(g=Box(0), h=Equals(rand(1, 30) @ A.T), K=A)
    problem = (
        Problem(f=Linear(rand(30)), g=problem.g, h=problem.h, K=A) if method == "auto" else problem
    )
    sigmas = [
        solve(problem, zeros(1, 30), method, 1e-30, k).steps["sigma"] for k in (10, 400, 1200)
    ]
    assert sigmas[0] != sigmas[1] == sigmas[2]


def test_restarts_are_capped_as_the_guarantee_says():
    epoch, error = restarts.Epoch.first(zeros(1, 1), zeros(1, 1)), tensor([1.0])
    for done in range(1, 300):
        error = error / 10
        epoch = epoch.following(epoch.is_over(error, done, 0.36), epoch.x, epoch.y, error, done)
    assert epoch.restarts == 100


@pytest.mark.parametrize("method", ["auto", "gafba"])
def test_complex_matrices(method):
    A, truth = randn(6, 3, dtype=torch.complex128), randn(2, 3, dtype=torch.complex128)
    for problem in (
        Problem(f=SquaredL2(truth @ A.T, operator=A), g=L1(1e-9)),
        Problem(g=L1(), h=Equals(truth @ A.T), K=A),
    ):
        result = solve(problem, 0 * truth, method)
        assert result.converged.all()
        close(result.x, truth, 1e-5)
