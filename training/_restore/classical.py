"""Classical TV: the baseline of every score, and the method for volumes."""

from torch import Tensor

from torchpd import Problem, solve
from torchpd.layers import TVProx
from torchpd.layers._measurements import Measurements
from torchpd.layers.tv._model import TVModel
from torchpd.operators import Gradient, Operator

TV_TOLERANCE, TV_ITERATIONS = 1e-4, 3000  # tuned


def classical_tv(
    y: Tensor,
    operator: Operator | None,
    weight: float,
    spacing: tuple[float, ...] | None = None,
    iterations: int | None = None,
) -> Tensor:
    """Isotropic TV with one weight, run to a tolerance or for at most `iterations`."""
    if operator is None:
        return TVProx(TV_TOLERANCE, TV_ITERATIONS).solve(y, weight).x
    start, model = Measurements(y, operator, None).start, TVModel()
    problem, x0 = model.problem(y, operator, model.fitted(weight, start), start)
    if spacing is not None:
        problem = Problem(problem.f, problem.g, problem.h, Gradient(spacing=spacing))
    return solve(problem, x0, tol=TV_TOLERANCE, max_iter=iterations or TV_ITERATIONS).x


def usual_weight(y: Tensor, operator: Operator | None, noise: float) -> float:
    """A tuned first guess at classical TV's weight, for noise of `noise`/255."""
    level = (noise or 0.5) / 255
    if operator is None:
        return 0.7 * level
    return 0.1 * level * Measurements(y, operator, None).norm.item()
