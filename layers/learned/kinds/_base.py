"""What a kind of model must give."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, cast

from torch import Tensor, nn

from torchpd._core.batch import Scalar, finite_part, largest
from torchpd._core.checks import as_sample_weight, check_sign
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers._regulariser import Regulariser
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned.kinds._recipe import ParameterGroups, Recipe

SCALAR_BOOST = 5  # tuned, on the rate: stepsizes and offsets are logarithms, and have far to go


class Kind(Recipe, ABC):
    """The behaviour of a `model`. It has no state: the model owns the settings and the modules.

    Unless a kind says otherwise, it minimises `½‖Ax − y‖² + Σ weights·|Dx|`. The solver owns `D`.
    """

    fills_holes: ClassVar[bool] = False  # whether its start is fitted on coarse grids first

    def __init__(self, model: nn.Module, settings: Settings) -> None:
        self.model, self.settings = model, settings

    @property
    def solver(self) -> Regulariser:
        return cast(Regulariser, self.model.solver)

    @staticmethod
    def claims(settings: Settings) -> bool:
        """Whether these settings of a `LearnedTV` ask for this kind."""
        return False

    def check(self) -> None:
        """Raise a `ValueError` for settings that this kind does not take."""
        if self.settings.views != 1 or self.settings.blind:
            raise ValueError("views and blind are for a model with stages")

    @abstractmethod
    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        """The model's parts: a "solver" with the stepsizes, a "network", and any others."""

    @abstractmethod
    def weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        """The weights of the regulariser in the last convex problem."""

    @abstractmethod
    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        """The noise `(B,)` in the units of the image, if the caller gives none."""

    def image(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Tensor:
        """The reconstruction."""
        return self.solver._reconstructed(given, self.weights(given, noise), iterations)

    def result(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Result:
        """The reconstruction with its dual, status and residual."""
        return self.solver._result(given, self.weights(given, noise), iterations)

    def plan(self, given: Measurements) -> MethodPlan:
        """The method and stepsizes that solve the last convex problem."""
        return self.solver._planned(given, self.weights(given, None))[1]

    def level(self, given: Measurements, noise: Scalar | None, floor: float = 1e-5) -> Tensor:
        """The noise `(B,)` in the units of the image, and at least `floor` times its peak."""
        start = finite_part(given.start)
        if noise is None:
            level = self.assumed_level(given, start)
        else:
            level = as_sample_weight("noise", check_sign("noise", noise), start).flatten()
            level = finite_part(level) / given.norm
        # The network divides by the level, and a clean image has none.
        return level.maximum(floor * largest(start) + 1e-12)

    # Training

    def depth(self, step: int) -> int:
        """The number of iterations at this training step."""
        factors = self.depth_factors()
        return self.settings.iterations * factors[step % len(factors)]

    def depth_factors(self) -> tuple[int, ...]:
        """Training steps run these multiples of the model's depth in turn, so that it learns to be
        good at its limit too. They are tuned."""
        return (1, 1, 1, 2) * 3 + (1, 1, 1, 4)

    def keywords(self, step: int, noise: Tensor | None) -> dict[str, Any]:
        return {"noise": noise, "iterations": self.depth(step)}

    def parameter_groups(self) -> ParameterGroups:
        kernels, scalars, others = [], [], []
        for name, parameter in self.model.named_parameters():
            if name.startswith("network.") and parameter.ndim >= 4 and "head" not in name:
                kernels.append(parameter)
            elif ".steps." in name or name.endswith("offset"):
                scalars.append(parameter)
            else:
                others.append(parameter)
        return ParameterGroups(kernels, [(others, 1), (scalars, SCALAR_BOOST)])
