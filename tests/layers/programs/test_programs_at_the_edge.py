"""Inputs on which a program's status, answer or gradient could be wrong without a word."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from cvxpylayers.torch import CvxpyLayer
from support import close, randn, tensor, zeros

from torchpd import ConvergenceWarning, Problem, Status, solve
from torchpd._engine.programs.sparse_factors import Analysis, LibraryFactor
from torchpd.functions import Ball, Box, Equals, Linear, ProductCone, Quadratic, Shifted, SquaredL2
from torchpd.layers import CvxpySolver, QPLayer
from torchpd.operators import Identity

INF = torch.inf


def identity(n):
    return torch.eye(n, dtype=torch.float64)


@pytest.mark.parametrize("gap", [1e-17, 1e-12])
def test_a_margin_that_rounding_can_close_proves_nothing(gap):
    """`x − y ≥ gap` and `x − y ≤ 0`: one rounding of an entry lets both hold at `x = 1e16·gap`."""
    A = tensor([[1, -1], [1, -1], [1, 1]])
    bounds = tensor([gap, -INF, -1]), tensor([INF, 0, 1])
    result = QPLayer(tol=0, max_iter=150).solve(identity(2), zeros(1, 2), A, *bounds)
    assert result.status == Status.MAX_ITER


@pytest.mark.parametrize("method", ["auto", "gafba"])
def test_a_ball_out_of_reach_is_infeasible(method):
    A = torch.rand(3, 8)
    for problem in (
        Problem(f=SquaredL2(), g=Ball(1.0), h=Box(5.0), K=A),
        Problem(f=SquaredL2(), h=(Ball(1.0), Box(5.0)), K=(Identity(), A)),
    ):
        assert solve(problem, torch.zeros(1, 8), method, max_iter=300).status == Status.INFEASIBLE


@pytest.mark.parametrize("huge", [1e10, 1e20, 1e30])
@pytest.mark.parametrize(
    "cone",
    [lambda x, _: cp.norm(x) <= 50, lambda x, huge: cp.exp(x) <= huge],
)
def test_a_huge_bound_in_cvxpy(cone, huge):
    x, point = cp.Variable(3), cp.Parameter(3)
    constraints = [cp.sum(x) == 1, x <= [0.5, huge, huge], cone(x, huge)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints)
    given = tensor([2, 0.4, 0.2], requires_grad=True)
    (found,) = CvxpyLayer(problem, [point], [x], CvxpySolver())(given)
    close(found, [0.5, 0.35, 0.15])
    close(torch.autograd.grad(found[1], given)[0], [0, 0.5, -0.5])


@pytest.mark.parametrize("form", ["dense", "sparse", "cone"])
@pytest.mark.parametrize("apart", [1e-3, 2e-6, 3e-7, 0])
def test_nearly_parallel_equalities_get_the_right_gradient_or_a_warning(apart, form):
    for _ in range(3):
        root, A, q, weights = randn(17, 17), randn(4, 17), randn(1, 17), randn(17)
        P, A[1] = root @ root.T / 17 + identity(17), A[0] + apart * randn(17)
        basis, b = tensor(scipy.linalg.null_space(A.numpy(), 1e-13)), A @ randn(17)
        expected = -basis @ torch.linalg.solve(basis.T @ P @ basis, weights @ basis)
        h, K = Equals(b), A.to_sparse() if form == "sparse" else A
        if form == "cone":  # which is not reached
            h = Shifted(ProductCone(4, 0, [3]), torch.cat([b, tensor([-100, 0, 0])]))
            K = torch.cat([A, identity(17)[:3]])
        problem = Problem(f=Quadratic(P, q.requires_grad_()), h=h, K=K)
        x = solve(problem, zeros(1, 17), tol=1e-6, max_iter=100).x
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            (x @ weights).backward()
        if not caught or apart in (1e-3, 0):
            assert not caught
            close(q.grad[0], expected, 2e-3 * expected.norm().item())


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_a_cvxpy_layer_refuses_second_derivatives(shape):
    p, logits = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(logits @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    layer = CvxpyLayer(problem, [logits], [p], CvxpySolver())
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.functional.hessian(lambda z: layer(z)[0].flatten()[0], randn(*shape))


def test_a_cone_program_has_the_hessian_of_a_softmax():
    """Over `(t, p)`, maximise `⟨logits, p⟩ + Σt` with each `(t, p, 1)` in the exponential cone."""
    K = zeros(10, 6)
    K[0, 3:], K[1::3, :3], K[2::3, 3:] = 1, identity(3), identity(3)
    h = Shifted(ProductCone(1, exponential=3), tensor([1] + [0, 0, -1] * 3))

    def first(logits):
        cost = -torch.cat([torch.ones_like(logits), logits])[None]
        return solve(Problem(f=Linear(cost), h=h, K=K), zeros(1, 6)).x[0, 3]

    hessian, logits = torch.autograd.functional.hessian, randn(3)
    close(hessian(first, logits), hessian(lambda z: z.softmax(0)[0], logits))


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("bad", [torch.nan, INF])
def test_a_matrix_that_is_not_finite_spoils_only_its_sample(bad, layout):
    P, q = (identity(3) + 0.5).repeat(3, 1, 1), tensor([[1, 1, 1]], requires_grad=True)
    P[1, 0, 0] = bad
    for result in (
        QPLayer().solve(layout(P), q, identity(3), -1, 1),
        solve(Problem(f=Quadratic(layout(P), q), g=Box(-1, 1)), zeros(3, 3)),
    ):
        assert result.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
        close(result.x[::2], -0.4)
        close(torch.autograd.grad(result.x[::2].sum(), q)[0], -0.8)
    P[2, 0, 0] = -1
    with pytest.raises(ValueError, match="not convex in sample 2"):
        Quadratic(layout(P))


@pytest.mark.parametrize("singular", [[0, 1, -1], [1, 1, 1]])
def test_a_zero_pivot_leaves_no_stale_factors(singular):
    """The first matrix to be factored reuses the solver of the analysis."""
    analysis = Analysis(np.array([0, 1, 3]), np.array([0, 0, 1]))
    found = LibraryFactor(analysis, tensor([singular, [2, 1, -1]])).solve(tensor([[3, 0], [3, 0]]))
    assert found[0].isnan().all()
    close(found[1], [1, 1])
