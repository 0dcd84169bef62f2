"""How stepsizes are chosen: from a schedule, or by rebalancing τ against σ at each restart."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, norm
from torchpd._core.reads import maybe_any
from torchpd._core.tree import Node, choose_tree
from torchpd._engine.residuals import Errors, Residuals
from torchpd._engine.restarts import Epoch
from torchpd._engine.stepping import Backend, Iterate, Job, Loop, Sum, in_turn, part_of
from torchpd._problem import BoundProblem
from torchpd.methods._base import Method, Steps
from torchpd.methods._steps import balanced, positive_norm

# Cited (PDLP): restart once an epoch has taken this share of all iterations.
LONGEST_EPOCH = 0.36
# Tuned: how far the logarithm of `1/τ` may move at one restart, and in all.
LARGEST_MOVE, LOG_RANGE = 4.0, 30.0


class Review(NamedTuple):
    """A point and its errors. `infeasible` marks the samples whose dual seems to diverge."""

    x: Tensor
    y: Tensor
    errors: Errors
    infeasible: Tensor | None = None


class ScheduledSteps(Node):
    """Runs `method` on `schedule`, and then on its last entry."""

    batch_fields: tuple[str, ...] = ("iterate", "schedule", "before")

    def __init__(
        self,
        method: Method,
        problem: BoundProblem,
        start: Pair,
        schedule: Sequence[Steps],
        ergodic: bool = False,
    ) -> None:
        self.method, self.problem, self.schedule = method, problem, list(schedule)
        state = method.init(problem, *start, schedule[0])
        self.iterate = Iterate(state, Sum.empty(*start) if ergodic else None)
        self.before = start  # the point at the last review

    @property
    def steps(self) -> Steps:
        return self.schedule[-1]

    @property
    def nominal_steps(self) -> Steps:
        """A `τ` and a `σ` that suit the problem as it is stated, for measuring a point."""
        return self.steps

    def interval(self, done: int) -> int:
        return max(20 if done else 10, 3 * math.isqrt(done), len(self.schedule) - done)

    def advance(self, backend: Backend, done: int, count: int, loop: Loop = in_turn) -> None:
        schedule = part_of(self.schedule, done, count)
        self.iterate = backend.run(Job(self.method, self.problem, self.iterate, schedule, loop))

    def review(self, residuals: Residuals) -> Review:
        x, y = self.iterate.point
        return Review(x, y, residuals(x, y, self.nominal_steps))

    def ray(self, review: Review, done: int) -> Pair | None:
        """The directions in which `x` and `y` may be diverging."""
        image = self.problem.K(review.x)
        return review.x - self.before[0], image - self.problem.h.project_domain(image)

    def adapt(self, review: Review, done: int) -> None:
        self.before = review.x.detach(), review.y.detach()


class AdaptiveSteps(ScheduledSteps):
    """Restarts from the better of the iterate and its mean, with `τ ≈ 1/rate` moved to suit the
    distances that `x` and `y` travelled. `shape` holds the method's other parameters."""

    batch_fields = (*ScheduledSteps.batch_fields, "epoch", "rate", "first_rate", "shape")

    def __init__(
        self,
        method: Method,
        problem: BoundProblem,
        start: Pair,
        rate: Tensor,
        shape: Steps,
        ergodic: bool,
    ) -> None:
        steps, self.rate = balanced(method, problem, rate.detach(), shape)
        super().__init__(method, problem, start, [steps], ergodic)
        self.first_rate, self.shape, self.epoch = self.rate, shape, Epoch.first(*start)
        self.iterate = self.iterate._replace(epoch=Sum.empty(*start))

    def review(self, residuals: Residuals) -> Review:
        assert self.iterate.epoch is not None
        last, (x, y) = super().review(residuals), self.iterate.epoch.mean()
        mean = Review(x, y, residuals(x, y, self.nominal_steps))
        better = (mean.errors.overall < 0.99 * last.errors.overall) & (
            last.errors.worst > residuals.tol
        )
        return choose_tree(better, mean, last)

    def adapt(self, review: Review, done: int) -> None:
        super().adapt(review, done)
        x, y, error, epoch = review.x, review.y, review.errors.overall, self.epoch
        due = epoch.is_over(error, done, LONGEST_EPOCH)
        self.epoch = epoch.following(due, x, y, error, done)
        if not maybe_any(due):
            return
        with torch.no_grad():
            moves = due if review.infeasible is None else due & ~review.infeasible
            rate = torch.where(moves, self._rebalanced(epoch, x, y), self.rate)
            steps, self.rate = balanced(self.method, self.problem, rate, self.shape)
        self.schedule = [steps]
        fresh = Iterate(self.method.init(self.problem, x, y, steps), None, Sum.empty(x, y))
        state, _, sums = self.iterate
        self.iterate = self.iterate._replace(
            state=choose_tree(due, fresh.state, state),
            epoch=choose_tree(due, fresh.epoch, sums),
        )

    def _rebalanced(self, epoch: Epoch, x: Tensor, y: Tensor) -> Tensor:
        """The geometric mean of the present `1/τ` and `‖K‖·‖Δy‖/‖Δx‖` over the epoch."""
        eps = torch.finfo(self.rate.dtype).eps
        primal, dual = norm(x - epoch.x), norm(y - epoch.y)
        primal_moved, dual_moved = primal > 16 * eps * norm(x), dual > 16 * eps * norm(y)
        wanted = positive_norm(self.problem) * dual / primal
        move = ((wanted / self.rate).log() / 2).clamp(-LARGEST_MOVE, LARGEST_MOVE)
        # If only one of the two moved, the ratio is meaningless, so take a fixed step its way.
        nudge = (dual_moved.to(move.dtype) - primal_moved.to(move.dtype)) * LARGEST_MOVE / 4
        move = torch.where(primal_moved & dual_moved, move, nudge)
        total = ((self.rate / self.first_rate).log() + move).clamp(-LOG_RANGE, LOG_RANGE)
        return self.first_rate * total.exp()
