"""What a problem gets: its method, metric, scaling, restarts and polishing."""

from typing import NamedTuple, Self

from torchpd._core.batch import Pair
from torchpd._core.linalg import LinearFunction
from torchpd._core.tree import Node
from torchpd._engine.loop import Answer
from torchpd._engine.method_solver import Settings
from torchpd._engine.programs.active_system import Factors
from torchpd._engine.programs.program import Program
from torchpd._problem import Terms
from torchpd._result import History


class Outcome(NamedTuple):
    """The `answer` for the plan's program in the variables `x/columns` and `y/rows`."""

    answer: Answer
    history: History | None = None
    scales: Pair | None = None  # rows, columns
    program: Program | None = None  # in those variables, without gradients
    factors: Factors | None = None
    solve_active: LinearFunction | None = None  # an exact solve of the answer's `ActiveSystem`


class Plan(Node):
    """A way to solve `problem` from `start`. Making one reads no values, and `run` may."""

    problem: Terms
    program: Program | None = None
    start: Pair
    is_exact = False  # whether the duals say exactly which rows of a quadratic program are active

    def with_entries(self) -> Self:
        """For a run to a tolerance, whose scaling and residuals use the entries of `K`."""
        return self

    def run(self, settings: Settings) -> Outcome:
        raise NotImplementedError

    def solved_problem(self, outcome: Outcome) -> Terms:
        """The terms that `outcome.answer` solves."""
        if outcome.scales is None or self.program is None:
            return self.problem
        return self.program.scaled(*outcome.scales, outcome.program)

    def nominal(self, answer: Answer) -> Answer:
        """`answer` with steps that suit `solved_problem` in the plain metric."""
        return answer

    def unscaled(self, outcome: Outcome) -> Answer:
        if outcome.scales is None:
            return outcome.answer
        (rows, columns), answer = outcome.scales, outcome.answer
        mean = answer.ergodic and (columns * answer.ergodic[0], rows * answer.ergodic[1])
        return answer._replace(x=columns * answer.x, y=rows * answer.y, ergodic=mean)
