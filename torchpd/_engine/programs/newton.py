"""Polishes a cone program's answer by semismooth Newton steps, with Levenberg-Marquardt damping."""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, norm
from torchpd._core.tree import Node, choose_tree, subset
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


class _Search(Node):
    """Where each of the `samples` is and was best, with its size and its factor of damping."""

    batch_fields = ("samples", "sigma", "point", "best", "size", "damping")

    def __init__(self, program: Program, x: Tensor, y: Tensor, sigma: Tensor) -> None:
        self.program, self.sigma = program, sigma
        self.samples = torch.arange(len(x), device=x.device)
        self.point = self.best = self._at(x, program.K(x) + y / sigma)
        self.size = norm(self.point.w).hypot(norm(x))
        self.damping = torch.full_like(self.size, FIRST_DAMPING)

    def step(self) -> None:
        program, sigma, point, best = self.program, self.sigma, self.point, self.best
        mu = (self.damping * point.error / self.size).nan_to_num(1.0)
        mu = mu.clamp(LEAST_DAMPING, 1)[:, None]
        dx, dy = ConeSystem(program, point.w, sigma).solver(mu)(-point.gradient, -point.miss)
        # `D + G = I`, so the moves of `Πw` and of `y/σ` add up to that of `w`.
        dw = (program.K(dx) + point.miss + dy / sigma) / (1 + 2 * mu)
        trial = self._at(point.x + dx, point.w + dw)
        is_taken = trial.error < SETBACK * best.error
        change = torch.where(is_taken, WORSE, REFUSED).where(~(trial.error < point.error), BETTER)
        self.point, self.damping = choose_tree(is_taken, trial, point), self.damping * change
        self.best = choose_tree(trial.error < best.error, trial, best)

    def _at(self, x: Tensor, w: Tensor) -> _Point:
        program, z = self.program, self.program.h.project_domain(w)
        y = self.sigma * (w - z)
        gradient, miss = program.descent(x, program.K.adjoint(y)), program.K(x) - z
        return _Point(x, w, y, gradient, miss, norm(gradient / self.sigma).hypot(norm(miss)))


def newton_cost(program: Program) -> float:
    """In iterations of the method. Only large semidefinite cones make it more than a few."""
    assert program.cones is not None
    return program.cones[0]._block_work / WORK_PER_ITERATION


def newton_polished(program: Program, x: Tensor, y: Tensor, sigma: Tensor, deadline: float) -> Pair:
    """The best point that a few steps from `(x, y)` reach. `sigma` `(B,)` is force over size."""
    search = _Search(program, x, y, sigma[:, None])
    if not x.is_cpu:
        for _ in range(UNWATCHED_STEPS):
            search.step()
        return search.best.x, search.best.y
    x, y = search.best.x.clone(), search.best.y.clone()
    for _ in range(MOST_STEPS):
        going = (search.best.error > ENOUGH * search.size).nonzero()[:, 0]
        if time.monotonic() > deadline or not len(going):
            break
        if 4 * len(going) <= 3 * len(search.samples):
            search = subset(search, going)
        search.step()
        x[search.samples], y[search.samples] = search.best.x, search.best.y
    return x, y
