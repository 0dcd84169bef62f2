"""Diagonal metrics for fits of vectors: the region, the limits, the units and the gain."""

import functools

import cvxpy as cp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, dense, gradcheck_module, minimiser, rand, randn, scramble, zeros

from torchpd import Problem, StepsizeError, solve
from torchpd._engine.instance import Instance
from torchpd.functions import L1, Box, Shifted, Simplex, SquaredL2
from torchpd.layers import GAFBALayer, PAPCLayer, UnrolledLayer
from torchpd.methods import GAFBA
from torchpd.operators import Convolution, Gradient, LinearMap, Matrix

M, N = 9, 6
D = torch.eye(N, dtype=torch.float64).diff(dim=0)


def uneven(count, decades=1.0):
    return 10 ** (decades * (2 * rand(count) - 1))


def sparse(A):
    return Matrix(A.to_sparse())


def fit(A, b, x):
    return cp.sum_squares(A.numpy() @ x - b[0].numpy()) / 2


# Each is a problem, and its objective and constraints in CVXPY.
FITS = {
    "lasso": lambda A, b: (
        Problem(SquaredL2(b, operator=A), L1(0.3)),
        lambda x: (fit(A, b, x) + 0.3 * cp.norm1(x), []),
    ),
    "sparse fused lasso": lambda A, b: (
        Problem(SquaredL2(b, operator=sparse(A)), Box(-0.2, 0.2), L1(0.3), sparse(D)),
        lambda x: (fit(A, b, x) + 0.3 * cp.norm1(cp.diff(x)), [cp.abs(x) <= 0.2]),
    ),
    "on a simplex": lambda A, b: (
        Problem(SquaredL2(b, operator=A), Simplex()),
        lambda x: (fit(A, b, x), [x >= 0, cp.sum(x) == 1]),
    ),
    "least deviations": lambda A, b: (
        Problem(None, SquaredL2(), Shifted(L1(), b), Matrix(A)),
        lambda x: (cp.norm1(A.numpy() @ x - b[0].numpy()) + cp.sum_squares(x) / 2, []),
    ),
}
extreme = st.floats(-30, 30, width=32) | st.floats(allow_nan=False, allow_infinity=False, width=32)


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=5)
@given(st.lists(extreme, min_size=19, max_size=19), st.sampled_from(["gafba", GAFBA(1 / 3, 1 / 2)]))
def test_every_parameter_value_is_inside_in_float32(name, values, method):
    torch.manual_seed(0)
    A = uneven(M, 3)[:, None] * randn(M, N) * uneven(N, 3)
    problem, layer = FITS[name](A.float(), torch.randn(1, M))[0], UnrolledLayer(3, method)
    torch.nn.utils.vector_to_parameters(torch.tensor(values), layer.parameters())
    with torch.no_grad():
        plan = layer._plan_in_metric(Instance(problem, start := torch.zeros(1, N)))
        assert layer(problem, start).isfinite().all()
    (steps,), K = plan.schedule, dense(plan.problem.K, start).double()
    t = torch.linalg.matrix_norm(K, 2) ** 2 * steps["tau"] * steps["sigma"]
    assert 0 < t < (1 if method == "gafba" else 1.3923)
    assert method != "gafba" or 0 < steps["rho"] < 2


@pytest.mark.parametrize("name", FITS)
def test_answer_and_dual_are_those_of_the_stated_problem(name):
    (problem, stated), x = FITS[name](randn(M, N) * uneven(N, 0.5), randn(1, M)), cp.Variable(N)
    with torch.no_grad():
        result = scramble(GAFBALayer(2000).double(), 0.2).solve(problem, zeros(1, N))
        plain = solve(problem, result.x, dual0=result.dual, metric="identity", tol=0, max_iter=3)
        warm = solve(problem, result.x, dual0=result.dual, tol=0, max_iter=3)
    assert result.converged.all() and "rho" in result.steps and "rho" not in plain.steps
    close(result.x[0], minimiser(x, *stated(x)), 1e-4)
    for again in (plain, warm):
        close(again.x, result.x, 1e-5)
        close(again.dual, result.dual, 1e-5)


def lasso(m, n, decades):
    A = uneven(m, decades)[:, None] * randn(m, n) * uneven(n, decades) / m**0.5
    return A, (randn(1, n) * (torch.arange(n) % 20 == 0)) @ A.T + 0.01 * randn(1, m)


@torch.no_grad()
def test_a_badly_scaled_lasso_takes_few_iterations_and_has_exact_zeros():
    A, b = lasso(40, 100, 0.7)
    problem, start = Problem(SquaredL2(b, operator=A), L1(0.1)), zeros(1, 100)
    answer = solve(problem, start).x
    fitted, plain = (GAFBALayer(200, metric=m)(problem, start) for m in ("auto", "identity"))
    assert (fitted - answer).norm() < 1e-3 * answer.norm() < (plain - answer).norm() / 10
    assert (fitted == 0).sum() > 50


def test_units_of_rows_and_variables_and_other_samples_do_not_matter():
    (A, b), layer = lasso(M, N, 0), scramble(PAPCLayer(8).double())
    rows, columns = uneven(M, 6), uneven(N, 6)
    expected = layer(Problem(SquaredL2(b, operator=A), h=L1(0.1), K=Matrix(D)), zeros(1, N))
    targets = rows * torch.cat([b, 1e3 * b, torch.nan * b])
    data = SquaredL2(targets, rows[None] ** -2, rows[:, None] * A * columns)
    found = layer(Problem(data, h=L1(0.1), K=Matrix(D * columns)), zeros(3, N))
    close(columns * found[:1], expected, 1e-4)


def test_gradients_are_exact_and_reach_the_shape_over_rows():
    def call(layer, A, b):
        return layer(Problem(SquaredL2(b, operator=A), L1(0.01), L1(0.02), Matrix(D)), zeros(1, N))

    (A, b), layer = lasso(M, N, 0.5), scramble(GAFBALayer(3).double(), 0.1)
    assert gradcheck_module(layer, call, A, b, fast_mode=True)
    call(layer, A, b).sum().backward()
    steps, _, shape, relaxation = layer.steps.metric.grad.split([4, 4, 6, 1])
    assert steps[:2].all() and shape.all() and relaxation.all()


@torch.no_grad()
def test_the_metric_neither_hides_convergence_nor_claims_it():
    A, truth = torch.randn(60, 20), torch.randn(1, 20)
    exact = Problem(SquaredL2(truth @ A.T, operator=A), L1(1e-9))
    assert solve(exact, 0 * truth, "gafba").converged
    assert GAFBALayer(5, tol=1e-5).solve(exact, 0 * truth).converged
    scales = torch.tensor([1e6, 1.0])
    hidden = Problem(SquaredL2(scales, operator=LinearMap(scales.mul, norm=1e6)))
    result = GAFBALayer(5, tol=1e-5).solve(hidden, torch.zeros(1, 2), iterations=200)
    assert not result.converged and result.x[0, 1] < 0.5
    assert GAFBALayer(200).solve(hidden, torch.zeros(1, 2)).residual > 0.1


def test_a_large_solve_tries_the_metric_and_then_factors():
    (A, b), start = lasso(60, 520, 0), zeros(1, 520)
    problem = Problem(SquaredL2(b.requires_grad_(), operator=A), L1(0.2))
    result = solve(problem, start)
    active = A[:, result.x[0] != 0]
    (gradient,) = torch.autograd.grad(result.x.sum(), b)
    assert result.converged.all() and "rho" in result.steps
    close(gradient[0], torch.linalg.pinv(active).sum(0), 1e-5)
    assert "rho" not in solve(problem, start, max_iter=10).steps


@pytest.mark.parametrize("method", ["auto", "gafba"])
@pytest.mark.parametrize("is_image", [False, True])
@torch.no_grad()
def test_the_steps_of_a_result_name_the_methods_own_and_can_be_given_back(method, is_image):
    (A, b), start, blur = lasso(M, N, 1), zeros(1, N), Convolution(rand(2, 2), "valid")
    problem = Problem(SquaredL2(b, operator=A), L1(0.1))
    if is_image:
        start = zeros(1, 1, 4, 4)
        problem = Problem(SquaredL2(rand(1, 1, 3, 3), operator=blur), h=L1(0.1), K=Gradient())
    run = functools.partial(solve, problem, start, method, 0, 5)
    first = run()
    close(run(steps=first.steps).x, first.x, 1e-12)
    assert not torch.allclose(run(steps=first.steps | {"rho": 1.0}).x, first.x)
    assert set(first.steps) == {"rho", *run(metric="identity").steps}
    assert GAFBALayer(2).double().solve(problem, start).steps["alpha"] == 1
    with pytest.raises(StepsizeError):
        run(steps=first.steps | {"sigma": 2 * first.steps["sigma"]})
    with pytest.raises(ValueError, match="alpha"):
        run(steps=first.steps | {"alpha": 0.5})
