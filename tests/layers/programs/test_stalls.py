"""Programs on which plain iterations stall, the hand-over to Clarabel, and the time limit."""

import itertools
import pickle
import runpy
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close, minimiser, rand, randn, tensor, zeros

from torchpd import ConvergenceWarning, Problem, Status, solve
from torchpd._backends.programs.backend import ProgramKernels
from torchpd._engine.programs import fallback, polishing
from torchpd.functions import L1, Linear, ProductCone, Shifted, SquaredL2
from torchpd.layers import CvxpySolver, QPLayer

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"
CONES = ProductCone(1, 2, [4], [3, 2], 1, [0.3])


@pytest.fixture
def hard(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    torch.set_default_dtype(torch.float64)
    yield runpy.run_path(str(BENCHMARKS / "hard_programs.py"))
    torch.set_default_dtype(torch.float32)


def test_a_sparse_control_problem_ends_as_early_as_a_dense_one(hard):
    plant = hard["Control"](20)
    q, lower, upper = plant.data(randn(2, 8))
    result = QPLayer().solve(plant.P.to_sparse(), q, plant.A.to_sparse(), lower, upper)
    assert result.converged.all() and result.iterations.max() <= 25
    x, A = cp.Variable(q.shape[1]), plant.A.numpy()
    bounds = [A @ x >= lower[0].numpy(), A @ x <= upper[0].numpy()]
    close(result.x[0], minimiser(x, cp.quad_form(x, plant.P.numpy()), bounds), 1e-5)


def test_only_a_sample_with_curvature_is_polished_early(monkeypatch):
    tried, attempt = [], polishing.Polisher._try

    def spy(polisher, due, *rest):
        tried.append(due.tolist())
        attempt(polisher, due, *rest)

    monkeypatch.setattr(polishing.Polisher, "_try", spy)
    monkeypatch.setattr(polishing, "PROMISING", 0.0)
    P = torch.eye(6).double().repeat(2, 1, 1)
    P[1, 0, 0] = 0
    result = QPLayer(backend="eager").solve(P, 5 * randn(2, 6), randn(12, 6), -1.0, 1.0)
    assert result.converged.all() and tried[0] == [True, False]


def test_the_prices_of_a_power_flow_have_gradients():
    """A ring with chords. Only the balance of a bus links its generator to the angles."""
    buses, units = 80, 20
    start = torch.cat([torch.arange(buses), torch.arange(0, buses, 2)])
    end = (start + torch.cat([torch.ones(buses), 2 + 6 * rand(buses // 2)]).long()) % buses
    identity = torch.eye(buses).double()
    across = identity[start] - identity[end]
    flows = 10 ** (0.5 + 2 * rand(len(start), 1)) * across
    balance = torch.cat([identity[:, :: buses // units], -across.T @ flows], 1)
    of_angles = torch.cat([flows, across, identity[:1]])
    A = torch.cat([balance, torch.block_diag(identity[:units, :units], of_angles)])
    upper = torch.cat([3 + zeros(units), 2 + zeros(len(start)), 0.5 + zeros(len(start)), zeros(1)])
    lower = torch.cat([zeros(units), -upper[units:]])
    q = torch.cat([2000 + 2000 * rand(units), zeros(buses)])

    def prices(demand):
        bounds = (torch.cat([demand, bound.expand(2, -1)], 1) for bound in (lower, upper))
        result = QPLayer(max_iter=200).solve((q / 3).diag(), q[None], A, *bounds)
        assert result.converged.all()
        return result.dual[:, :buses] / 1000

    assert torch.autograd.gradcheck(prices, rand(2, buses).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("factors", [None, 5])
def test_newton_polishes_a_long_risk_cone(hard, factors):
    """A full covariance gets dense factors. A factor model gets sparse ones, with added rows."""
    case = hard["portfolio_of"](40 if factors is None else 200, factors, 2)
    layer, inputs = case.layer(CvxpySolver(max_iter=100)), case.inputs()
    close(layer(*inputs)[0][0], case.reference(0))
    close(*hard["slopes"](layer, inputs, 1e-7), 1e-4, 1e-4)


def test_newton_waits_until_a_large_matrix_repays_it(monkeypatch):
    monkeypatch.setattr(polishing, "newton_polished", None)
    y, cone = randn(1, 40 * 41 // 2), ProductCone(semidefinite=[40])
    K = torch.eye(y.shape[1]).double().to_sparse()
    close(solve(Problem(f=SquaredL2(y), h=cone, K=K), 0 * y).x, cone.project(y), 1e-5)


def in_every_cone(y, K, **options):
    apex = -CONES.project(torch.linspace(-1, 2, len(K)).double()[None])
    return solve(Problem(f=SquaredL2(y), h=Shifted(CONES, apex), K=K), 0 * y.detach(), **options)


@pytest.fixture
def stalls_at_once(monkeypatch):
    """Newton's method would also mend a point that Clarabel got wrongly stated."""

    def begin():
        monkeypatch.setattr(fallback, "stalled_at", lambda program: 0)
        for module in (fallback, polishing):
            monkeypatch.setattr(module, "newton_polished", lambda program, x, y, *_: (x, y))

    return begin


@pytest.mark.parametrize("stored", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_clarabel_is_given_every_kind_of_cone(stalls_at_once, stored):
    y, K = randn(3, 30, requires_grad=True), stored(randn(22, 30))
    own = in_every_cone(y, K)
    stalls_at_once()
    handed = in_every_cone(y, K, tol=1e-5)
    assert handed.converged.all() and handed.fallback.all() and not own.fallback.any()
    close(handed.x, own.x, 1e-4)
    close(handed.dual, own.dual, 1e-4)
    close(*(torch.autograd.grad(r.x.square().sum(), y)[0] for r in (handed, own)), 1e-3)


@pytest.mark.parametrize("error", [None, 0.01, torch.nan])
def test_a_wrong_or_missing_point_is_not_believed(stalls_at_once, monkeypatch, error):
    y, K = randn(1, 30), randn(22, 30)
    own, calls, real = in_every_cone(y, K), [], ProgramKernels.interior_point

    def spoilt(*arguments):
        calls.append(found := real(*arguments))
        return error and (found[0] + error, found[1])

    stalls_at_once()
    monkeypatch.setattr(ProgramKernels, "interior_point", staticmethod(spoilt))
    result = in_every_cone(y, K, tol=1e-6)
    assert len(calls) == 1 and result.converged and not result.fallback
    close(result.x, own.x, 1e-4)


def lyapunov(spreads):
    """`min tr X` with `AᵀX + XA + I ⪯ 0`. The states of `A` have units `spread` apart."""
    side, (columns, rows) = 5, torch.triu_indices(5, 5)
    weights = torch.where(rows == columns, 1, tensor(2**0.5))
    basis = zeros(len(rows), side, side)
    basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1 / weights
    units = tensor(spreads)[:, None] ** torch.linspace(0, 1, side)
    A = units[:, :, None] * (randn(side, side) - 3 * torch.eye(side)) / units[:, None]
    K = -((A.mT[:, None] @ basis + basis @ A[:, None])[..., rows, columns] * weights).mT
    trace = (rows == columns).double()[None]
    h = Shifted(ProductCone(semidefinite=[side]), trace)
    return Problem(f=Linear(trace), h=h, K=K), torch.linalg.solve(K, trace.expand(len(K), -1))


def test_only_the_sample_that_stalls_is_handed_over():
    problem, expected = lyapunov([1, 1e3])
    result = solve(problem, 0 * expected, tol=1e-6, max_iter=600)
    assert result.converged.all() and result.fallback.tolist() == [False, True]
    close(result.x / expected.norm(dim=1)[:, None], expected / expected.norm(dim=1)[:, None], 1e-5)
    assert pickle.loads(pickle.dumps(result)).fallback.tolist() == [False, True]
    alone = solve(problem, 0 * expected, tol=1e-6, max_iter=600, backend="eager")
    assert alone.converged.tolist() == [True, False] and not alone.fallback.any()


@pytest.fixture
def clock(monkeypatch):
    """Each reading takes a second."""
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)


def test_time_ends_the_samples_that_still_run(clock):
    y = torch.cat([zeros(1, 1, 64), randn(1, 1, 64)]).requires_grad_()
    problem = Problem(f=SquaredL2(y), h=L1(), K=torch.eye(64).diff(dim=0).double())
    result = solve(problem, 0 * y.detach(), tol=1e-14, time_limit=2.5)
    assert result.status.tolist() == [Status.CONVERGED, Status.TIME_LIMIT]
    done = int(result.iterations[1])
    assert done < 200 and result.error_bound.isfinite().all()
    same = solve(problem, 0 * y.detach(), tol=1e-14, max_iter=done, time_limit=2.5)
    assert same.status[1] == Status.MAX_ITER and torch.equal(same.x, result.x)
    close(*(torch.autograd.grad(r.x.sum(), y)[0] for r in (result, same)))


def test_the_layers_take_a_time_limit_for_each_call(clock, hard, monkeypatch):
    A, q = randn(60, 30), randn(2, 30)
    for layer in (QPLayer(time_limit=0.5), QPLayer(infeasible="closest", time_limit=0.5)):
        with pytest.warns(ConvergenceWarning, match="2 TIME_LIMIT"):
            layer.prepare(None, A)(q, -1, 1)
    patient = QPLayer(time_limit=200)
    monkeypatch.setattr(time, "monotonic", itertools.count(1000).__next__)
    assert patient.solve(None, q, A, -1, 1).converged.all() and "time_limit=200" in repr(patient)
    case = hard["portfolio_of"](10, 2, 2)
    with pytest.warns(ConvergenceWarning, match="2 TIME_LIMIT"):
        case.layer(CvxpySolver())(*case.inputs(), solver_args={"time_limit": 0.5})


def test_clarabel_gets_the_time_that_is_left(clock, stalls_at_once, monkeypatch):
    left = []
    stalls_at_once()
    monkeypatch.setattr(ProgramKernels, "interior_point", lambda _, *given: left.append(given[2]))
    in_every_cone(randn(5, 30), randn(22, 30), time_limit=3.5)
    assert left == [1.5, 0.5]


def test_bad_time_limits():
    for seconds in (0, -1, np.nan, "1"):
        for make in (QPLayer, CvxpySolver, lambda **o: solve(Problem(g=L1()), zeros(1, 2), **o)):
            with pytest.raises(ValueError, match="time_limit must be a positive number"):
                make(time_limit=seconds)
    with pytest.raises(ValueError, match="time_limit needs a positive tol"):
        solve(Problem(g=L1()), zeros(1, 2), tol=0, time_limit=1)
