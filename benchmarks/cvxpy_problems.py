"""Layers stated in CVXPY that cover every cone. The benchmark and the tests share them."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer


class Case(NamedTuple):
    """A problem, its output, and a batch of values for each parameter."""

    problem: cp.Problem
    variable: cp.Variable
    values: dict[cp.Parameter, np.ndarray]
    is_geometric: bool = False

    def layer(self, solver=None):
        return CvxpyLayer(
            self.problem, list(self.values), [self.variable], solver, self.is_geometric
        )

    def inputs(self, device="cpu"):
        return [torch.tensor(v, device=device, requires_grad=True) for v in self.values.values()]

    def reference(self, sample):
        """By SCS at a tight tolerance, through CVXPY alone."""
        for parameter, values in self.values.items():
            parameter.value = values[sample]
        self.problem.solve(cp.SCS, gp=self.is_geometric, eps=1e-10, warm_start=False)
        return torch.tensor(self.variable.value)


def slopes(layer, inputs, step=1e-6):
    """Each sample's derivative along a random direction: by the backward pass, and by central
    differences."""
    (x,) = layer(*inputs)
    probe, directions = torch.randn_like(x), [torch.randn_like(value) for value in inputs]
    gradients = torch.autograd.grad((x * probe).sum(), inputs)
    found = sum((g * d).flatten(1).sum(1) for g, d in zip(gradients, directions, strict=True))
    with torch.no_grad():
        pairs = zip(inputs, directions, strict=True)
        (both,) = layer(*(torch.cat([v + step * d, v - step * d]) for v, d in pairs))
    ahead, behind = both.chunk(2)
    return found, ((ahead - behind) * probe).flatten(1).sum(1) / (2 * step)


CASES: dict[str, Callable[[np.random.Generator, int], Case]] = {}


def case(build):
    CASES[build.__name__.replace("_", " ")] = build
    return build


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


@case
def sparsemax(rng, batch):
    x, y = cp.Variable(50), cp.Parameter(50)
    problem = minimise(cp.sum_squares(x - y), cp.sum(x) == 1, x >= 0)
    return Case(problem, x, {y: rng.normal(size=(batch, 50)) / 4})


@case
def lasso(rng, batch):
    x, A, b = cp.Variable(20), cp.Parameter((30, 20)), cp.Parameter(30)
    problem = minimise(cp.sum_squares(A @ x - b) + 3 * cp.norm1(x))
    return Case(problem, x, {A: rng.normal(size=(batch, 30, 20)), b: rng.normal(size=(batch, 30))})


@case
def control(rng, batch):
    A, B = np.eye(4) + rng.normal(size=(4, 4)) / 10, rng.normal(size=(4, 2)) / 2
    x, u, start = cp.Variable((4, 16)), cp.Variable((2, 15)), cp.Parameter(4)
    dynamics = x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u
    problem = minimise(cp.sum_squares(x) + cp.sum_squares(u), *dynamics, cp.abs(u) <= 0.5)
    return Case(problem, u, {start: rng.normal(size=(batch, 4))})


@case
def linear_program(rng, batch):
    x, b, A = cp.Variable(20), cp.Parameter(10), rng.uniform(size=(10, 20))
    problem = minimise(-rng.uniform(size=20) @ x, A @ x <= b, x >= 0)
    return Case(problem, x, {b: rng.uniform(1, 2, (batch, 10))})


@case
def portfolio(rng, batch):
    x, returns, root = cp.Variable(20), cp.Parameter(20), rng.normal(size=(20, 20)) / 5
    problem = minimise(-returns @ x, cp.norm(root @ x) <= 0.25, cp.sum(x) == 1, x >= 0)
    return Case(problem, x, {returns: rng.normal(size=(batch, 20))})


@case
def group_lasso(rng, batch):
    x, b, A = cp.Variable((8, 4)), cp.Parameter(40), rng.normal(size=(40, 32))
    problem = minimise(cp.norm(A @ cp.vec(x, "F") - b) + 1.5 * cp.sum(cp.norm(x, axis=1)))
    return Case(problem, x, {b: rng.normal(size=(batch, 40))})


@case
def nearest_correlation(rng, batch):
    X, Y = cp.Variable((6, 6), symmetric=True), cp.Parameter((6, 6))
    problem = minimise(cp.sum_squares(X - Y), X >> 0, cp.diag(X) == 1)
    return Case(problem, X, {Y: rng.normal(size=(batch, 6, 6))})


@case
def inverse_covariance(rng, batch):
    X, S = cp.Variable((4, 4), symmetric=True), cp.Parameter((4, 4))
    roots = rng.normal(size=(batch, 4, 12))
    problem = minimise(cp.trace(S @ X) - cp.log_det(X))
    return Case(problem, X, {S: roots @ roots.transpose(0, 2, 1) / 12})


@case
def bounded_softmax(rng, batch):
    x, y = cp.Variable(20), cp.Parameter(20)
    problem = minimise(-y @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1, x <= 0.15)
    return Case(problem, x, {y: rng.normal(size=(batch, 20))})


@case
def optimal_transport(rng, batch):
    plan, cost = cp.Variable((8, 8)), cp.Parameter((8, 8))
    objective = cp.sum(cp.multiply(cost, plan) - 0.2 * cp.entr(plan))
    problem = minimise(objective, cp.sum(plan, 0) == 1 / 8, cp.sum(plan, 1) == 1 / 8)
    return Case(problem, plan, {cost: rng.uniform(size=(batch, 8, 8))})


@case
def logistic_regression(rng, batch):
    w, signed = cp.Variable(5), cp.Parameter((30, 5))
    problem = minimise(cp.sum(cp.logistic(-signed @ w)) + cp.sum_squares(w) / 2)
    return Case(problem, w, {signed: rng.normal(0.3, size=(batch, 30, 5))})


@case
def power_norm(rng, batch):
    x, b, A = cp.Variable(8), cp.Parameter(20), rng.normal(size=(20, 8))
    problem = minimise(cp.pnorm(A @ x - b, 2.7, approx=False))
    return Case(problem, x, {b: rng.normal(size=(batch, 20))})


@case
def utility(rng, batch):
    x, prices = cp.Variable(6), cp.Parameter(6)
    problem = minimise(-cp.geo_mean(x, [1, 2, 3, 1, 2, 3], approx=False), prices @ x <= 1)
    return Case(problem, x, {prices: rng.uniform(0.5, 2, (batch, 6))})


@case
def geometric_program(rng, batch):
    sides, areas = cp.Variable(3, pos=True), cp.Parameter(2, pos=True)
    height, width, depth = sides
    walls, floor = 2 * (height * width + height * depth) <= areas[0], width * depth <= areas[1]
    problem = minimise(1 / cp.prod(sides), walls, floor, height <= 2 * width, width <= 2 * height)
    return Case(problem, sides, {areas: rng.uniform((50, 5), (150, 20), (batch, 2))}, True)
