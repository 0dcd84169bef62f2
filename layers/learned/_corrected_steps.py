"""The head of a `LearnedPrimalDual`: steps on a TV problem, with a network between them."""

from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import bounded_exp, finite_part, norm, per_sample, ratio
from torchpd._engine.instance import Instance
from torchpd._engine.stepping import part_of
from torchpd._problem import Problem
from torchpd.functions._norms import L21
from torchpd.functions._quadratic import SquaredL2
from torchpd.layers._measurements import Measurements
from torchpd.layers._unrolled import Unrolling
from torchpd.layers.learned._anchored_tv import Prior
from torchpd.layers.learned._basis import Basis
from torchpd.layers.learned._stages import FINEST_LEVEL, LOG_RANGE, spread_of, zero_or_nan
from torchpd.layers.learned._update_net import UpdateNet
from torchpd.operators._differences import Gradient
from torchpd.operators._probing import probe
from torchpd.operators._sampling import Mask

# All tuned, and stored models learned with them, so they cannot change.
STEPS = 2  # between two calls of the network
LEAST_NOISE = 0.005  # of the image's spread: data without noise are regularised as if they had this
NETWORK_UNIT = 3.0  # times the error that is expected of the result
LARGEST_CORRECTION = 30.0  # in the network's unit
SEED = 0


class CorrectedSteps(Unrolling):
    """Relaxed PDHG in a fitted metric, on `½‖Ax − y‖²/‖A‖² + Σ w·|∇x|`.

    After every `STEPS` steps the network corrects `x` and predicts `w` again. Its last `x` and `w`
    state a proximal step on that problem, which is strongly convex.
    """

    def __init__(self, stages: int) -> None:
        super().__init__("auto", STEPS * stages, True, "unroll", "eager", 1.0, "auto")

    def forward(self, network: UpdateNet, given: Measurements, noise: Tensor) -> Prior:
        """The last problem, for `noise` `(B,)` in the units of each real plane of the image."""
        x, y = finite_part(given.start), finite_part(given.y)
        A = Mask(torch.ones_like(x[:1].real)) if given.operator is None else given.finite_operator
        basis, spread, fidelity = Basis(x, False), spread_of(x), given.norm**-2
        unit = NETWORK_UNIT * noise.hypot(FINEST_LEVEL * spread)
        # The classical weight is the deviation of the noise in the data term's gradient.
        white = probe(x[:1], SEED).expand_as(x)
        gain = ratio(norm(A(white)), norm(white) * given.norm)
        classical = per_sample(gain * noise.hypot(LEAST_NOISE * spread), x)
        factors = torch.ones_like(basis.adjoint(x))
        stated = Problem(f=SquaredL2(y, fidelity, A), h=L21(classical[:, None], 2), K=Gradient())

        if plan := self._plan_in_metric(Instance(stated, x)):  # an empty batch has none
            problem, memory = plan.problem, None
            state = plan.method.init(problem, *plan.start, plan.schedule[0])
            for stage in range(self.iterations // STEPS):
                for steps in part_of(plan.schedule, STEPS * stage, STEPS):
                    before, state = state["x"], plan.method.step(problem, state, steps)
                x, scale = state["x"], per_sample(unit, x)
                force = ratio(Gradient().adjoint(state["y"]), classical)
                seen = (basis.adjoint(v) for v in (x / scale, (x - before) / scale, force))
                correction, factors, memory = _predicted(network, stage, memory, *seen)
                state = plan.method._moved(problem, state, basis(scale * correction), steps)
                # The two planes of a complex channel share its weight.
                shared = factors.unflatten(1, (-1, x.shape[1])).mean(1)
                problem = _reweighted(problem, (classical * shared).unsqueeze(2))
            x = state["x"]
        # A sample with a NaN stays marked.
        anchor = basis.adjoint(x) + per_sample(zero_or_nan(given.y), x)
        weight = (classical * factors).unsqueeze(2)
        return Prior(basis, anchor, weight, None if given.operator is None else fidelity)


def _predicted(
    network: UpdateNet, stage: int, memory: Tensor | None, x: Tensor, change: Tensor, force: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A bounded correction and factors on the weight, both like the planes `x`, and the memory.

    The network takes each plane on its own, and each slice if it has fewer axes than they do.
    """
    axes = network.axes
    slopes = Gradient(None, range(x.ndim - axes, x.ndim))(x).unbind(2)
    features = torch.stack([v.reshape(-1, *x.shape[-axes:]) for v in (*slopes, change, force)], 1)
    maps, memory = network(stage, features, memory)
    correction, factors = (v.reshape(x.shape) for v in finite_part(maps).unbind(1))
    correction = LARGEST_CORRECTION * (correction / LARGEST_CORRECTION).tanh()
    return correction, bounded_exp(factors, LOG_RANGE), memory


def _reweighted(problem: Any, weight: Tensor) -> Any:
    """With another weight in its penalty. The metric stays, and is safe for any."""
    penalty, *others = problem.splitting.terms
    terms = penalty._replace(function=penalty.function._replace(weight=weight)), *others
    return problem._replace(splitting=problem.splitting._replace(terms=terms))
