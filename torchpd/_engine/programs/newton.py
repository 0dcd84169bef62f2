"""Polishes a cone program's answer by semismooth Newton steps, with Levenberg-Marquardt damping."""

import operator
import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, norm
from torchpd._core.tree import choose_tree, map_tensors, subset
from torchpd._engine.programs.cone_system import ConeSystem
from torchpd._engine.programs.program import Program

# All of these are tuned.
MOST_STEPS = 30
UNWATCHED_STEPS = 15  # a GPU always takes this many, since checking for the end would read back
ENOUGH = 1e-11  # the relative error at which a sample stops
FIRST_DAMPING = 0.1  # the damping starts at this multiple of the relative error
LEAST_DAMPING = 1e-9  # and never falls below this
SETBACK = 100.0  # a step may raise the error to this multiple of the best, to cross a kink
BETTER, WORSE, REFUSED = 0.5, 2.0, 8.0  # the factor on the damping after each kind of step
# Newton's steps together cost one iteration of the method for each this many multiplications.
WORK_PER_ITERATION = 1e6


class _Point(NamedTuple):
    """`x` and `w`, the dual that they give, and the errors in the conditions there."""

    x: Tensor
    w: Tensor
    y: Tensor
    gradient: Tensor
    miss: Tensor
    error: Tensor


class _Search(NamedTuple):
    """Where each sample is and was best, with its `σ`, its size and its factor of damping."""

    point: _Point
    best: _Point
    sigma: Tensor
    size: Tensor
    damping: Tensor


def newton_cost(program: Program) -> float:
    """In iterations of the method. Only large semidefinite cones make it more than a few."""
    assert program.cones is not None
    return program.cones[0]._block_work / WORK_PER_ITERATION


def newton_polished(program: Program, x: Tensor, y: Tensor, sigma: Tensor, deadline: float) -> Pair:
    """The best point that a few steps from `(x, y)` reach. `sigma` `(B,)` is force over size."""
    sigma = sigma[:, None]
    point = _at(program, x, program.K(x) + y / sigma, sigma)
    size = norm(point.w).hypot(norm(x))
    search = _Search(point, point, sigma, size, torch.full_like(size, FIRST_DAMPING))
    if not x.is_cpu:
        for _ in range(UNWATCHED_STEPS):
            search = _stepped(program, search)
        return search.best.x, search.best.y
    samples, x, y = torch.arange(len(x), device=x.device), x.clone(), y.clone()
    for _ in range(MOST_STEPS):
        if time.monotonic() > deadline:
            break
        going = (search.best.error > ENOUGH * search.size).nonzero()[:, 0]
        if 4 * len(going) <= 3 * len(samples):
            x[samples], y[samples] = search.best.x, search.best.y
            if not len(going):
                return x, y
            part = subset(program, going)
            program, samples = part, samples[going]
            search = map_tensors(operator.itemgetter(going), search)
        search = _stepped(program, search)
    x[samples], y[samples] = search.best.x, search.best.y
    return x, y


def _at(program: Program, x: Tensor, w: Tensor, sigma: Tensor) -> _Point:
    z = program.h.project_domain(w)
    y = sigma * (w - z)
    gradient, miss = program.descent(x, program.K.adjoint(y)), program.K(x) - z
    return _Point(x, w, y, gradient, miss, norm(gradient / sigma).hypot(norm(miss)))


def _stepped(program: Program, search: _Search) -> _Search:
    point, best, sigma, size, damping = search
    mu = (damping * point.error / size).nan_to_num(1.0).clamp(LEAST_DAMPING, 1)[:, None]
    system = ConeSystem(program, point.w, sigma)
    dx, dy = system.solver(mu)(-point.gradient, -point.miss)
    # `D + G = I`, so the moves of `Πw` and of `y/σ` add up to that of `w`.
    dw = (program.K(dx) + point.miss + dy / sigma) / (1 + 2 * mu)
    trial = _at(program, point.x + dx, point.w + dw, sigma)
    is_taken, is_best = trial.error < SETBACK * best.error, trial.error < best.error
    change = torch.where(is_taken, WORSE, REFUSED).where(~(trial.error < point.error), BETTER)
    point, best = choose_tree(is_taken, trial, point), choose_tree(is_best, trial, best)
    return _Search(point, best, sigma, size, damping * change)
