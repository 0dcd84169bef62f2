"""`Result.error_bound` is never below the true distance, which CVXPY or a closed form gives."""

import copy
import dataclasses
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchpd import Problem, Status, solve
from torchpd.functions import (
    L1,
    L21,
    Ball,
    Box,
    ElasticNet,
    Equals,
    Huber,
    Linear,
    Proximable,
    Quadratic,
    SquaredL2,
)
from torchpd.layers import LearnedTV, QPLayer, TVLayer, TVProx
from torchpd.operators import Convolution, Gradient, LinearMap

ORACLE = 1e-6  # how far the oracle's own answer may be off
DTYPES = torch.float32, torch.float64


def minimiser(x, objective, *constraints):
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
    return torch.tensor(x.value)


def distance(result, truth):
    x = torch.cat(result.x, 1) if isinstance(result.x, tuple) else result.x
    return (x - truth).flatten(1).norm(dim=1)


def drawn(kind, dtype):
    """A random problem of six variables, its start and its minimiser."""
    A, b, z, K = (torch.randn(*shape).to(dtype) for shape in ((8, 6), (1, 8), (1, 6), (4, 6)))
    x, start = cp.Variable(6), torch.randn(1, 6).to(dtype)
    a, k = A.double().numpy(), K.double().numpy()
    fit = cp.sum_squares(a @ x - b[0].double().numpy()) / 2
    near = cp.sum_squares(x - z[0].double().numpy()) / 2
    least_squares, huber = SquaredL2(b, operator=A), cp.sum(cp.huber(k @ x, 0.5)) / 2
    black_box = LinearMap(lambda v: v @ K.T, lambda v: v @ K, norm=K.norm())
    twice = torch.cat([K, K])
    problem, oracle = {
        "elastic net": (
            Problem(f=least_squares, g=ElasticNet(0.5, 0.25)),
            [fit + cp.norm1(x) / 2 + cp.sum_squares(x) / 8],
        ),
        "analysis lasso": (Problem(f=least_squares, h=L1(), K=K), [fit + cp.norm1(k @ x)]),
        "black box": (Problem(g=SquaredL2(z), h=L1(), K=black_box), [near + cp.norm1(k @ x)]),
        "huber": (Problem(g=SquaredL2(z), h=Huber(0.5, 0.5), K=K), [near + huber]),
        "smoothed": (Problem(f=SquaredL2(z), h=L1(0.5), K=K, l=SquaredL2()), [near + huber]),
        "ball": (Problem(f=least_squares, h=Ball(0.25, p=1)), [fit, cp.norm1(x) <= 0.25]),
        "inequalities": (
            Problem(f=Quadratic(A.T @ A, -b @ A), h=Box(-0.25, 0.5), K=K),
            [fit, k @ x >= -0.25, k @ x <= 0.5],
        ),
        "repeated rows": (Problem(g=SquaredL2(z), h=Box(0.25), K=twice), [near, k @ x >= 0.25]),
        "equalities in a box": (
            Problem(f=SquaredL2(z), g=Box(-0.5, 0.5), h=Equals(0.0), K=K[:2]),
            [near, k[:2] @ x == 0, cp.abs(x) <= 0.5],
        ),
        "blocks": (
            Problem(g=(SquaredL2(z[:, :2]), SquaredL2(z[:, 2:])), h=L1(), K=(K[:, :2], K[:, 2:])),
            [near + cp.norm1(k @ x)],
        ),
    }[kind]
    return problem, start.split([2, 4], 1) if kind == "blocks" else start, minimiser(x, *oracle)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "kind",
    [
        *("elastic net", "analysis lasso", "black box", "huber", "smoothed", "ball"),
        *("inequalities", "repeated rows", "equalities in a box", "blocks"),
    ],
)
def test_the_bound_holds_at_any_depth_and_becomes_small(kind, dtype):
    torch.manual_seed(len(kind) + dtype.itemsize)
    problem, start, truth = drawn(kind, dtype)
    for depth in (1, 4, 30, None):
        result = solve(problem, start, tol=depth and 0, max_iter=depth or 5000, backend="eager")
        assert distance(result, truth) - ORACLE <= result.error_bound < math.inf
    assert result.error_bound < 0.03


@pytest.mark.parametrize("dtype", DTYPES)
def test_tv_layers_with_any_parameters(dtype):
    y, x = torch.rand(1, 1, 5, 5).to(dtype), cp.Variable((5, 5))
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 5))]).flatten("C")
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((5, 1))]).flatten("C")
    variation = cp.sum(cp.norm2(cp.vstack([down, right]), axis=0))
    objective = cp.sum_squares(x - y[0, 0].double().numpy()) / 2 + variation / 8
    for bounds in ((0.4, 0.6), None):
        truth = minimiser(x, objective, *([x >= 0.4, x <= 0.6] if bounds else []))
        for scale in (1e6, 1.0, 0.0):
            layer = TVLayer(3, None, bounds=bounds, per_iteration=True, backend="eager")
            for parameter in layer.parameters():
                parameter.data += scale * torch.randn_like(parameter)
            for depth in (1, 10, 100):
                result = layer.solve(y, weight=0.125, iterations=depth)
                assert distance(result, truth) - ORACLE <= result.error_bound < math.inf
    for image in (y, y.half()):
        result = TVProx(backend="eager").solve(image, 0.125)
        assert distance(result, truth) - (image - y).norm() - ORACLE <= result.error_bound < 0.02


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_rounding_is_included(dtype, scale):
    """Two pixels each move by the weight. The iteration has stalled, and the gap computes as 0."""
    y = (scale * torch.tensor([1000.1, 1003.7])).to(dtype).reshape(1, 1, 2)
    weight = torch.tensor(scale / 3, dtype=dtype)
    result = TVLayer(300, None, backend="eager").solve(y, weight=weight)
    moves = np.longdouble(weight) * np.array([1, -1])
    errors = result.x.detach().numpy().astype(np.longdouble) - y.numpy() - moves
    assert 0 < np.sqrt((errors**2).sum()) <= result.error_bound.item() < 0.01 * scale


def test_the_last_problem_of_a_staged_model():
    model, y = LearnedTV(stages=1, iterations=3), torch.rand(2, 1, 12, 12)
    for operator in (None, Convolution(torch.ones(3, 3) / 9)):
        with torch.no_grad():
            short, long = (model.solve(y, operator, noise=0.1, iterations=n) for n in (2, 300))
        assert (distance(short, long.x) <= short.error_bound + long.error_bound).all()
        assert (long.error_bound < short.error_bound).all() and (long.error_bound < 0.02).all()


def test_each_sample_of_a_qp_has_its_own_bound():
    P = torch.stack([torch.eye(2)] * 3 + [torch.diag(torch.tensor([1.0, 0.0]))])
    q = torch.tensor([[-2.0, -0.5], [math.nan, 0.0], [0.0, 0.0], [-1.0, 0.0]])
    lower = torch.tensor([[0.0], [0.0], [2.0], [0.0]])
    result = QPLayer(backend="eager").solve(P, q, torch.ones(1, 2), lower, 1.0)
    assert distance(result, torch.tensor([1.25, -0.25]))[0] <= result.error_bound[0] < 1e-5
    assert result.error_bound[1:].isinf().all()
    free = QPLayer(backend="eager").solve(P[0].to_sparse(), q[:1], None, None, None)
    assert distance(free, -q[:1]) <= free.error_bound < 1e-5


def test_it_is_infinite_where_nothing_is_proven():
    y = torch.rand(2, 1, 4, 4)
    for problem in (
        Problem(f=Linear(y), g=Box(0, 1)),
        Problem(f=SquaredL2(y), g=Proximable(lambda v, step: v.sin())),
        Problem(g=SquaredL2(y), h=Ball(0.1), K=Gradient()),
    ):
        assert solve(problem, y, tol=0, max_iter=3).error_bound.tolist() == [math.inf] * 2


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.filterwarnings("ignore:error_bound is inf")
def test_an_edit_after_the_solve_gives_no_false_bound(mode):
    with mode():
        y = torch.rand(1, 1, 4, 4)
        problem = Problem(g=SquaredL2(y), h=L21(0.1), K=Gradient())
        read, unread = (solve(problem, y, tol=0, max_iter=5, backend="eager") for _ in range(2))
        expected = read.error_bound.item()
        y.normal_()
    assert read.error_bound == expected and unread.error_bound in (expected, math.inf)


def test_copies_and_released_pickles():
    y = torch.rand(1, 3)
    result = solve(Problem(g=SquaredL2(y), h=L1(), K=LinearMap(lambda v: v, norm=1.0)), y)
    assert result.status == Status.CONVERGED and result.error_bound < 0.1
    for same in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert same.error_bound == result.error_bound
    assert dataclasses.replace(result, x=y).error_bound == math.inf
    released = object.__new__(type(result))
    released.__setstate__({f.name: getattr(result, f.name) for f in dataclasses.fields(result)})
    assert released.error_bound == math.inf
