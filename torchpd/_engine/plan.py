"""What a problem gets: its method, scaling, restarts and polishing, and its gradient."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from torchpd._core.batch import Pair
from torchpd._core.linalg import LinearFunction
from torchpd._core.tree import Node
from torchpd._engine.autodiff.saddle_point import SaddlePoint
from torchpd._engine.loop import Answer
from torchpd._engine.method_solver import Settings
from torchpd._engine.programs.active_system import Factors
from torchpd._engine.programs.program import Program
from torchpd._problem import Terms
from torchpd._result import History


class Outcome(NamedTuple):
    """An `answer` in the variables `x/columns` and `y/rows`, and what its gradient reuses."""

    answer: Answer
    history: History | None = None
    scales: Pair | None = None  # rows and columns; None if nothing was scaled
    program: Program | None = None  # in the scaled variables, without gradients
    factors: Factors | None = None  # from polishing
    solve_active: LinearFunction | None = None  # a kernel's solve of the answer's `ActiveSystem`


class Plan(Node, ABC):
    """A way to solve `problem` from `start`. Making one reads no values, and `run` may."""

    problem: Terms
    program: Program | None = None
    start: Pair

    def with_entries(self) -> Self:
        """For a run to a tolerance, whose scaling and residuals use the entries of `K`."""
        return self

    @abstractmethod
    def run(self, settings: Settings) -> Outcome:
        """Iterate until each sample has ended."""

    def differentiable(self, outcome: Outcome, settings: Settings, one_step: bool) -> Answer:
        """The answer with implicit gradients, or with those of `one_step` from it."""
        problem, answer = self.problem, outcome.answer
        if outcome.scales is not None and self.program is not None:
            problem = self.program.scaled(*outcome.scales)
        point = SaddlePoint(problem, answer, settings.tol, settings.max_iter)
        return point.differentiable(answer, point.one_step() if one_step else None)

    def unscaled(self, outcome: Outcome) -> Answer:
        if outcome.scales is None:
            return outcome.answer
        (rows, columns), answer = outcome.scales, outcome.answer
        mean = answer.ergodic and (columns * answer.ergodic[0], rows * answer.ergodic[1])
        return answer._replace(x=columns * answer.x, y=rows * answer.y, ergodic=mean)
