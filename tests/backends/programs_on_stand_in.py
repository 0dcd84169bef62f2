"""Run by `test_program_devices.py` in a process of its own, since it registers a device."""

import itertools

import cvxpy as cp
import pytest
import stand_in
import torch
from cvxpylayers.torch import CvxpyLayer
from stand_in import DEVICE
from support import close, rand, randn, tensor

from torchpd import Problem, solve
from torchpd import functions as fn
from torchpd._engine.method_solver import MethodSolver
from torchpd.layers import CvxpySolver, QPLayer


def quadratic(q, A):
    return QPLayer().solve(A[:4].T @ A[:4], q, A - 0.5, -0.1, 0.2)


def linear(q, A):
    """The first row contradicts the others in one sample."""
    upper = q.new_ones(2, 6)
    upper[1, 0] = -9
    return QPLayer().solve(None, q, A, torch.where(upper < 0, -10, -upper), upper)


def conic(q, A):
    cones = fn.Shifted(fn.ProductCone(nonnegative=3, second_order=[3]), -0.1)
    return solve(Problem(f=fn.SquaredL2(q), h=cones, K=A - 0.5), torch.zeros_like(q))


@pytest.mark.parametrize("program", [quadratic, linear, conic])
def test_a_stopping_test_takes_one_read(program, monkeypatch):
    q, A, review, counts = randn(2, 4), rand(6, 4), MethodSolver.review, []

    def solved(device):
        result = program(given := q.to(device).requires_grad_(), A.to(device))
        gradient = torch.autograd.grad(result.x.square().sum(), given)[0]
        return [result.status, result.x[result.converged], gradient]

    expected = solved("cpu")
    q = q.detach()
    with stand_in.running() as reads:
        monkeypatch.setattr(
            MethodSolver, "review", lambda *a: counts.append(len(reads)) or review(*a)
        )
        found = solved(DEVICE)
        assert {later - earlier for earlier, later in itertools.pairwise(counts)} == {1}, reads
        for ours, wanted in zip(found, expected, strict=True):
            assert ours.device == DEVICE
            close(ours.cpu(), wanted, 1e-5)


def test_projections_that_find_roots_read_nothing():
    v, cones = randn(2, 6), fn.ProductCone(exponential=1, power=[0.3])
    expected = cones.project(v)
    with stand_in.running() as reads:
        found = cones.project(v.to(DEVICE))
        assert reads == []
        close(found.cpu(), expected)


@pytest.mark.parametrize("float64", [True, False])
def test_the_cvxpy_solver_stays_on_the_device(float64):
    """The device lacks the sparse tensors of cvxpylayers' own maps, so those run on the CPU."""
    x, y, solver = cp.Variable(2), cp.Parameter(2), CvxpySolver()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= 1])
    layer, direct, calls = CvxpyLayer(problem, [y], [x], solver), solver.solve_torch_batch, []
    solver.solve_torch_batch = lambda *arguments: calls.append(arguments) or direct(*arguments)
    close(layer(tensor([[3, 4]]))[0], [[0.6, 0.8]])
    *data, dims, options, _ = calls[0]

    def both_ways(device):
        *point, graph = direct(*(t.float().to(device) for t in data), dims, options, True)
        return *point, *solver.derivative_torch_batch(*map(torch.sin, point), graph)

    expected = both_ways("cpu")
    with stand_in.running(float64):
        for ours, wanted in zip(both_ways(DEVICE), expected, strict=True):
            assert ours.device == DEVICE
            close(ours.cpu(), wanted, 1e-4)
