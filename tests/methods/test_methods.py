"""Every method against cvxpy and finite differences."""

import cvxpy as cp
import pytest
import torch
from support import (
    ALL_METHODS,
    close,
    gradcheck_module,
    minimiser,
    rand,
    randn,
    scramble,
    small_problem,
    zeros,
)

from torchpd import Problem, Status, solve
from torchpd.functions import (
    L1,
    Box,
    ElasticNet,
    Equals,
    Huber,
    Nuclear,
    Proximable,
    Quadratic,
    Restricted,
    Smooth,
    SquaredL2,
)
from torchpd.layers import UnrolledLayer
from torchpd.methods import PAPC, PDHG, Method, Metric, PrimalPDHG, Relaxed, per_sample
from torchpd.operators import Identity, Matrix

SMOOTH = ["gafba", "gcp-ppa", "gafba1", "afba", "condat-vu"]
ANY_H = [*SMOOTH, "pdhg", "fast-gafba", "extended-gafba", "accelerated-pdhg"]


def solved(problem, x0, method, **options):
    result = solve(problem, x0, method, **{"max_iter": 20_000, **options})
    assert result.converged.all()
    return result.x


@pytest.mark.parametrize(
    "method",
    [*ALL_METHODS, "auto", PrimalPDHG("dual"), Relaxed("pdhg"), Relaxed("pdhg", 2, halpern=True)],
)
def test_default_steps_match_cvxpy(method):
    A, b, x = randn(4, 9), randn(2, 4), cp.Variable(9)
    found = solved(small_problem(method, A, b), zeros(2, 9), method)
    for sample, rhs in zip(found, b.numpy(), strict=True):
        A_, constraints = A.numpy(), [A.numpy() @ x == rhs]
        objective = 0.3 * cp.norm1(x) + cp.sum_squares(x) / 2
        if method == "papc":
            objective = cp.sum(cp.huber(x, 0.5)) + cp.sum_squares(x) / 2
        if method == "linearised-alm":
            objective, constraints = (
                A_[0] @ x + cp.sum_squares(A_.T @ A_ @ x + x - rhs @ A_) / 2,
                [],
            )
        close(sample, minimiser(x, objective, constraints), 2e-5)


@pytest.mark.parametrize("method", ANY_H)
def test_generalised_lasso(method):
    A, z, x = randn(7, 5), randn(1, 5), cp.Variable(5)
    expected = minimiser(x, cp.sum_squares(x - z[0].numpy()) / 2 + 0.2 * cp.norm1(A.numpy() @ x))
    close(solved(Problem(g=SquaredL2(z), h=L1(0.2), K=A), zeros(1, 5), method), expected, 1e-5)


@pytest.mark.parametrize("method", [*SMOOTH, "lp-alm", "primal-pdhg", "auto"])
def test_three_terms(method):
    A, C, d, x = randn(2, 6), randn(8, 6), randn(1, 8), cp.Variable(6)
    b = rand(1, 6) @ A.T
    problem = Problem(SquaredL2(d, operator=C), Box(0, 1), Equals(b), A)
    constraints = [A.numpy() @ x == b[0].numpy(), x >= 0, x <= 1]
    found = solved(problem, zeros(1, 6), method)
    close(found, minimiser(x, cp.sum_squares(C.numpy() @ x - d[0].numpy()), constraints), 1e-5)
    assert found.min() >= 0 and found.max() <= 1


@pytest.mark.parametrize("backward", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_gradcheck(method, backward):
    options = {"tol": 1e-11} if backward == "implicit" else {"tol": 0, "max_iter": 6}

    def solution(A, b):
        result = solve(
            small_problem(method, A, b), zeros(2, 4), method, backward=backward, **options
        )
        return torch.cat([result.x, result.dual], 1)

    inputs = 0.5 * randn(2, 4).requires_grad_(), randn(2, 2, requires_grad=True)
    assert torch.autograd.gradcheck(solution, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_layer_learns_every_parameter(method):
    layer = scramble(UnrolledLayer(5, method, per_iteration=True, metric="identity").double())
    call = lambda layer, A, b: layer(small_problem(method, A, b), zeros(2, 4))  # noqa: E731
    A, b = randn(2, 4), 3 * randn(2, 2)
    assert gradcheck_module(layer, call, A, b, fast_mode=True)
    call(layer, A, b).square().sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())


def test_infimal_convolution_is_huber():
    A, z = randn(7, 5), randn(2, 5)
    convolved = Problem(f=SquaredL2(z), h=L1(0.4), K=A, l=SquaredL2(weight=0.4 / 0.3))
    close(
        solved(convolved, z, "papc"),
        solved(Problem(SquaredL2(z), None, Huber(0.3, 0.4), A), z, "afba"),
    )


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_papc_metrics_give_the_stated_iteration(kind):
    A, b, z = randn(3, 5), randn(1, 3), randn(1, 5)
    P, D = (torch.diag(1 + rand(n)) + (kind == "full") * 0.3 for n in (5, 3))
    metrics = [Metric(full=M) if kind == "full" else Metric(diagonal=M.diag()) for M in (P, D)]
    problem, steps = Problem(f=SquaredL2(z), h=Equals(b), K=A), {"tau": 0.5, "sigma": 0.1}
    x, y = zeros(1, 5), zeros(1, 3)
    for _ in range(4):
        y = y + 0.1 * ((x - 0.5 * (x - z + y @ A) @ P.inverse()) @ A.T - b) @ D.inverse()
        x = x - 0.5 * (x - z + y @ A) @ P.inverse()
    result = solve(problem, zeros(1, 5), PAPC(*metrics), 0, 4, steps=steps)
    close(result.x, x, 1e-12)
    close(result.dual, y, 1e-12)
    close(solved(problem, z, PAPC(*metrics)), z - (z @ A.T - b) @ A.pinverse().T)


@pytest.mark.parametrize("method", ["gafba", "dp-alm", "rp-alm", "lp-alm", "proximal-alm"])
def test_blocks_of_different_shapes(method):
    A, b = randn(6, 4), randn(1, 3, 6)
    problem = Problem(g=(SquaredL2(), L1(0.3)), h=Equals(b), K=(Matrix(A), Identity()))
    u, v = solved(problem, (zeros(1, 3, 4), zeros(1, 3, 6)), method)
    x = cp.Variable((3, 4))
    objective = cp.sum_squares(x) / 2 + 0.3 * cp.sum(cp.abs(b[0].numpy() - x @ A.T.numpy()))
    close(u, minimiser(x, objective), 1e-5)
    close(u @ A.T + v, b, 1e-5)


def test_robust_pca_recovers_a_low_rank_matrix():
    low = randn(1, 20, 1) @ randn(1, 1, 20)
    seen = (low + 5 * (rand(1, 20, 20) < 0.03)).requires_grad_()
    problem = Problem(g=(Nuclear(), L1(20**-0.5)), h=Equals(seen), K=(Identity(), Identity()))
    found = solved(problem, (zeros(1, 20, 20), zeros(1, 20, 20)), "dp-alm")[0]
    assert (found - low).norm() < 0.2 * low.norm()
    assert torch.linalg.matrix_rank(found, atol=1e-4) == 1


def test_own_functions():
    A, z = randn(3, 5), randn(2, 5)
    own = Problem(
        Smooth(lambda x: (x - z).square().sum(1) / 2, 1.0),
        Proximable(lambda v, step: v.relu()),
        L1(0.1),
        A,
    )
    built_in = Problem(Quadratic(torch.eye(5), -z), Box(0), L1(0.1), A)
    close(solved(own, z, "auto"), solved(built_in, z, "auto"))


def test_own_method_gets_the_loop_gradients_and_a_layer():
    class DualFirst(Method):
        def limit(self, steps, ell):
            return 1 - ell

        def step(self, problem, state, steps):
            x, y = state["x"], state["y"]
            tau, sigma = per_sample(steps["tau"], x), per_sample(steps["sigma"], y)
            new_y = problem.h.prox_conjugate(y + sigma * problem.K(x), sigma)
            pull = problem.descent(x, problem.K.adjoint(2 * new_y - y))
            return {"x": problem.g.prox(x - tau * pull, tau), "y": new_y}

    problem = small_problem("pdhg", randn(2, 4), randn(1, 2))
    expected = solved(problem, zeros(1, 4), "pdhg")
    close(solved(problem, zeros(1, 4), DualFirst()), expected)
    close(UnrolledLayer(500, DualFirst())(problem, zeros(1, 4)), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["primal-pdhg", "pdhg", "dp-alm"])
def test_inconsistent_system_gives_the_minimiser_over_least_squares_solutions(method, dtype):
    A, b = randn(5, 2) @ randn(2, 4), randn(1, 5)
    result = solve(Problem(g=SquaredL2(), h=Equals(b), K=A), torch.zeros(1, 4, dtype=dtype), method)
    assert result.status.item() == Status.INFEASIBLE
    close(result.x, b @ A.pinverse().T, 1e-3)


def test_a_method_that_does_not_fit_names_those_that_do():
    with pytest.raises(ValueError, match=r"papc does not fit.*no prox term g.*These do: gafba"):
        solve(Problem(g=L1(), h=L1()), zeros(1, 2), "papc")


@pytest.mark.parametrize("method", ["dp-alm", "auto"])
def test_a_separable_function_restricted_to_a_box(method):
    A, x = randn(2, 6), cp.Variable(6)
    b = (rand(1, 6) - 0.2) @ A.T
    problem = Problem(g=Restricted(ElasticNet(0.3, 1.0), -0.2, 0.8), h=Equals(b), K=A)
    constraints = [A.numpy() @ x == b[0].numpy(), x >= -0.2, x <= 0.8]
    expected = minimiser(x, 0.3 * cp.norm1(x) + cp.sum_squares(x) / 2, constraints)
    close(solved(problem, zeros(1, 6), method), expected, 1e-5)
    close(Restricted(L1(), 0.5, 1.0).prox(torch.tensor([[0.0, 1.2, 3]]), 0.4), [[0.5, 0.8, 1]])
    with pytest.raises(TypeError, match="sum over entries"):
        Restricted(Nuclear(), 0, 1)


def test_a_methods_own_state_stays_its_own():
    class Counting(PDHG):
        def init(self, problem, x, y, steps):
            return {"x": x, "y": y, "step_count": x[:, 0] * 0, "ergodic_x": x, "epoch_y": y}

        def step(self, problem, state, steps):
            return (
                state
                | super().step(problem, state, steps)
                | {"step_count": state["step_count"] + 1}
            )

    problem = small_problem("pdhg", randn(2, 4), randn(1, 2))
    for tol in (0, None):
        result, expected = (solve(problem, zeros(1, 4), m, tol, 300) for m in (Counting(), "pdhg"))
        assert set(result.steps) == {"tau", "sigma"} and result.ergodic is None
        close(result.x, expected.x, 0)
