"""Problems on which a status judged against the largest number would be false."""

import pytest
import torch
from support import close

from torchpd import Problem, Status, solve
from torchpd.functions import (
    L1,
    L21,
    Ball,
    Box,
    Equals,
    Indicator,
    Linear,
    Proximable,
    Quadratic,
    SecondOrderCone,
    Simplex,
    Smooth,
    SquaredL2,
)
from torchpd.layers import QPLayer, TVProx
from torchpd.operators import Gradient, Identity, LinearMap, Mask

INF = torch.inf
any_method = pytest.mark.parametrize("method", ["auto", "gafba"])


@pytest.fixture(params=[torch.float32, torch.float64], autouse=True)
def dtype(request):
    torch.set_default_dtype(request.param)
    yield request.param
    torch.set_default_dtype(torch.float32)


def of(*values):
    return torch.tensor(values, dtype=torch.get_default_dtype())


def assert_solves(problem, expected, method="auto", atol=1e-4):
    result = solve(problem, torch.zeros(1, len(expected)), method)
    assert result.converged
    close(result.x, [expected], atol)


@any_method
@pytest.mark.parametrize("large", [1e3, 1e6])
@pytest.mark.parametrize("build", [torch.diag, Mask, lambda d: LinearMap(d.mul, norm=d.max())])
def test_variables_in_different_units(build, large, method):
    assert_solves(Problem(f=SquaredL2(of(large, 1), operator=build(of(large, 1)))), (1, 1), method)


def test_what_cannot_be_scaled_is_not_called_converged():
    f = Smooth(lambda x: ((x - 1) * of(1000, 1)).square().sum(1) / 2, 1e6)
    assert solve(Problem(f=f), torch.zeros(1, 2), max_iter=200).status == Status.MAX_ITER


@pytest.mark.parametrize("constraint", [{"g": Box(-10, 10)}, {"h": Box(-10, 10)}, {"g": Ball(10)}])
def test_conditioning(constraint):
    rotation = of((0.6, 0.8), (-0.8, 0.6))
    P = rotation @ torch.diag(of(1, 1e-5)) @ rotation.T
    problem = Problem(f=Quadratic(P, -P @ of(3, 4)), **constraint)
    assert_solves(problem, (3, 4), atol=0.02)
    assert solve(problem, torch.zeros(1, 2), "afba", max_iter=200).status == Status.MAX_ITER


@pytest.mark.filterwarnings("ignore:QPLayer. the solution of a linear program has zero gradient")
@pytest.mark.parametrize("large", [1e7, 1e9, 1e20, INF])
def test_a_cost_that_forbids_an_entry(large, dtype):
    cost = of((1, 2, min(large, torch.finfo(dtype).max))).requires_grad_()
    rows = torch.cat([torch.ones(1, 3), torch.eye(3)]), of(1, 0, 0, 0), of(1, INF, INF, INF)
    for P in (None, torch.eye(3)):
        x = QPLayer()(P, cost, *rows)
        close(x, [[1, 0, 0]])
        assert torch.autograd.grad(x[0, 0], cost)[0].isfinite().all()
    assert_solves(Problem(f=Linear(cost), h=Simplex()), (1, 0, 0))
    for method in ("auto", "gafba"):
        assert_solves(Problem(f=Linear(cost), g=Simplex()), (1, 0, 0), method)
        assert_solves(Problem(Linear(cost), Box(0), Equals(1.0), rows[0][:1]), (1, 0, 0), method)


def test_forbidding_costs_that_are_most_of_all_or_must_be_paid():
    costs = of((1, 2, 1e9, 1e9, 1e15), (1e9, 1e9, 1e9, 1e9, 1))
    upper = of((1, 0.6, 0.2, 1, 0, 1), (1, 1, 0, 0, 0, 0.5))
    A, lower = torch.cat([torch.ones(1, 5), torch.eye(5)]), of(1, 0, 0, 0, 0, 0)
    result = QPLayer().solve(None, costs, A, lower, upper)
    assert result.converged.all()
    close(result.x, [[0.6, 0.2, 0.2, 0, 0], [0.5, 0, 0, 0, 0.5]])
    close((costs + result.dual @ A) / costs.maximum(result.dual[:, :1].abs()), 0.0, 1e-5)


@any_method
@pytest.mark.parametrize("large", [1e6, 1e15])
def test_a_large_unrelated_variable_hides_no_infeasibility(large, method):
    rows = of((0, 1), (0, 1)), of(1, -INF), of(INF, 0)
    problem = Problem(f=SquaredL2(of(large, 0)), h=Box(*rows[1:]), K=rows[0])
    assert solve(problem, torch.zeros(1, 2), method).status == Status.INFEASIBLE
    assert QPLayer().solve(torch.eye(2), of((-large, 0)), *rows).status == Status.INFEASIBLE


@any_method
def test_unbounded_problems(method):
    f = Quadratic(of((1, 1, 0), (1, 1, 0), (0, 0, 1)), of(-1, 1, 0))
    for problem in (
        Problem(f=f, g=Box(of(-INF, -INF, 1))),
        Problem(f=f, h=Box(1.0), K=of((0, 0, 1))),
        Problem(f=Linear(of(2, 0.5, 0)), g=L1()),
        Problem(f=Linear(of(-1, 2, 0)), g=SecondOrderCone()),
    ):
        assert solve(problem, torch.zeros(1, 3), method).status == Status.UNBOUNDED


def test_a_ray_without_a_feasible_point_is_infeasible():
    result = QPLayer().solve(None, of((-1, 0)), of((0, 1), (0, 1)), of(1, -INF), of(INF, 0.999))
    assert result.status == Status.INFEASIBLE


class Orthant(Indicator):
    def project(self, v):
        return v.relu()


@any_method
@pytest.mark.parametrize("own", [Proximable(lambda v, step: v.relu()), Orthant()])
def test_a_users_own_set_can_be_infeasible(own, method):
    row = torch.ones(1, 2)
    for problem in (
        Problem(g=own, h=Equals(-1.0), K=row),
        Problem(f=SquaredL2(), h=(own, Equals(-1.0)), K=(Identity(), row)),
    ):
        assert solve(problem, torch.zeros(1, 2), method).status == Status.INFEASIBLE
    assert_solves(Problem(SquaredL2(), own, Equals(1.0), row), (0.5, 0.5), method)


def test_a_weak_prox_with_a_distant_minimiser_is_not_unbounded():
    g = Proximable(lambda v, step: v + (1e3 - v) * (1e-6 * step) / (1 + 1e-6 * step))
    assert_solves(Problem(g=g), (1e3, 1e3), atol=1.0)


@pytest.mark.parametrize("solver", ["prox", "solve"])
def test_a_bright_region_does_not_excuse_the_rest_of_an_image(solver):
    y = torch.rand(1, 2, 12, 12)
    weight, units = torch.full_like(y, 0.1), of(1e4, 1)[:, None, None]
    if solver == "prox":
        result = TVProx(1e-4).solve(units * y, units * weight)
    else:
        problem = Problem(g=SquaredL2(units * y), h=L21(units * weight), K=Gradient())
        result = solve(problem, torch.zeros_like(y), tol=1e-4)
    assert result.converged
    close(result.x / units, TVProx(1e-7)(y.double(), 0.1), 2e-3)
