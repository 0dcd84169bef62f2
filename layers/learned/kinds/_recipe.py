"""How a model is trained."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn


class ParameterGroups(NamedTuple):
    """Muon updates the `kernels`, and Adam the `others`, each list at a factor on the rate.

    A stored run's optimiser state follows this order.
    """

    kernels: list[nn.Parameter]
    others: list[tuple[list[nn.Parameter], float]]


class Recipe:
    """For any module that is called as `model(y, operator)`. A `Kind` knows more of its own."""

    # Whether it is told the noise with an operator too, and so serves operators that it never saw.
    is_general: ClassVar[bool] = False
    pairs_bring_noise: ClassVar[bool] = True  # or else it estimates that of measured pairs itself

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    def keywords(self, step: int, noise: Tensor | None) -> dict[str, Any]:
        """The further arguments of the model's call at this training step."""
        return {}

    def parameter_groups(self) -> ParameterGroups:
        return ParameterGroups([], [(list(self.model.parameters()), 1)])

    @property
    def trains_on_high_range(self) -> bool:
        """Whether some of its denoising examples should be scenes of very high contrast."""
        return False

    def penalty(self, step: int, x: Tensor, solve: Callable[[int], Tensor]) -> Tensor | float:
        """Added to each pixel's squared error. `solve(n)` gives `x` after `n` iterations."""
        return 0.0

    def loss(self, errors: Tensor, noise: Tensor, is_denoising: bool) -> Tensor:
        """Of a batch with these mean squared `errors` and levels of `noise`, both `(B,)`."""
        # A denoiser's error grows about as the noise does, so this weighs all levels alike.
        return (errors / (noise + 0.01) if is_denoising else 10 * errors).mean()

    def decay(self, progress: float) -> float:
        """The factor on the learning rate, as `progress` goes from 0 to 1."""
        return (1 + math.cos(math.pi * progress)) / 2

    def use_bfloat16(self, is_on: bool) -> bool:
        """Switch the network's precision if it has a choice, and say whether it is bfloat16."""
        return False
