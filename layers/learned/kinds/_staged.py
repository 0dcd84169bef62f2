"""Models whose network predicts an anchor and weights again and again, from the current image."""

import math
from typing import cast

from torch import Tensor, nn

from torchpd._core.batch import Scalar
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._anchored_tv import AnchoredTV, Prior
from torchpd.layers.learned._prior_net import PriorNet
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned._stages import Predictor, Stages
from torchpd.layers.learned.kinds._base import Kind
from torchpd.layers.noise._levels import (
    estimate_noise,
    grain_of,
    noise_in_measurements,
    robust_noise,
)


class Staged(Kind):
    """`α/2·‖Ax − y‖² + ½‖x − z‖² + Σ w·|∇x|`, with the `z` and `w` of the last stage."""

    fills_holes = True

    @staticmethod
    def claims(settings: Settings) -> bool:
        return settings.stages is not None

    @property
    def solver(self) -> AnchoredTV:
        return cast(AnchoredTV, self.model.solver)

    @property
    def network(self) -> PriorNet:
        return cast(PriorNet, self.model.network)

    def check(self) -> None:
        if self.settings.filter_size or self.settings.isotropic or not self.settings.is_planar:
            raise ValueError(
                "stages are for anisotropic TV on images: no filter_size, isotropic, "
                "dimensions=3, time or spacing"
            )

    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        s = self.settings
        return {
            "solver": AnchoredTV(s.iterations, backend, backward),
            "network": PriorNet(s.channels, s.width, s.gated),
            "schedule": Stages(cast(int, s.stages)),
        }

    def image(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Tensor:
        return self.solver.image(given, self.prior(given, noise), iterations)

    def result(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Result:
        return self.solver.result(given, self.prior(given, noise), iterations)

    def weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        return self.prior(given, noise).weight

    def plan(self, given: Measurements) -> MethodPlan:
        return self.solver.stated(given, self.prior(given, None))[1]

    def prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        """Run the stages, and give the convex problem that the last one states."""
        level = self.level(given, noise, 1e-12 if self.network.limits_contrast else 1e-5)
        if noise is not None and given.y.is_complex():
            level = level / math.sqrt(2)  # in each part
        predictor = Predictor(self.network, self.settings)
        prior: Prior = cast(Stages, self.model.schedule)(predictor, self.solver, given, level)
        return prior

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is not None:
            return noise_in_measurements(given) / given.norm
        if self.settings.blind:
            return grain_of(start, self.network.limits_contrast).level
        return robust_noise(start) if self.network.limits_contrast else estimate_noise(start)
