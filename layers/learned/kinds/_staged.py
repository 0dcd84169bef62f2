"""Models whose network predicts an anchor and weights again and again, from the current image."""

import math
from abc import abstractmethod
from typing import cast

from torch import Tensor, nn

from torchpd._core.batch import Scalar, safe_sqrt
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._anchored_tv import AnchoredTV, Prior
from torchpd.layers.learned._prior_net import PriorNet
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned._stages import Predictor, Stages
from torchpd.layers.learned.kinds._base import SCALAR_BOOST, Kind
from torchpd.layers.learned.kinds._recipe import ParameterGroups
from torchpd.layers.noise._levels import (
    estimate_noise,
    grain_of,
    noise_in_measurements,
    robust_noise,
)

HEAD_BOOST = 0.25  # tuned: the network's last layer starts small, and a low rate keeps it so


class Anchored(Kind):
    """A kind whose stages end in a `Prior`."""

    fills_holes = is_general = True

    @property
    def solver(self) -> AnchoredTV:
        return cast(AnchoredTV, self.model.solver)

    @abstractmethod
    def prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        """Run the stages, and give the convex problem that the last one states."""

    def image(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Tensor:
        return self.solver.image(given, self.prior(given, noise), iterations)

    def result(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Result:
        return self.solver.result(given, self.prior(given, noise), iterations)

    def weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        return self.prior(given, noise).weight

    def plan(self, given: Measurements) -> MethodPlan:
        return self.solver.stated(given, self.prior(given, None))[1]

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is None:
            return robust_noise(start)
        return noise_in_measurements(given) / given.norm

    def decay(self, progress: float) -> float:
        return 1 - progress

    def use_bfloat16(self, is_on: bool) -> bool:
        vars(self.model.network)["in_bfloat16"] = is_on
        return is_on


class Staged(Anchored):
    """`α/2·‖Ax − y‖² + ½‖x − z‖² + Σ w·|∇x|`, with the `z` and `w` of the last stage."""

    @staticmethod
    def claims(settings: Settings) -> bool:
        return settings.stages is not None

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

    def prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        level = self.level(given, noise, 1e-12 if self.network.limits_contrast else 1e-5)
        if noise is not None and given.y.is_complex():
            level = level / math.sqrt(2)  # in each part
        predictor = Predictor(self.network, self.settings)
        prior: Prior = cast(Stages, self.model.schedule)(predictor, self.solver, given, level)
        return prior

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is not None:
            return super().assumed_level(given, start)
        if self.settings.blind:
            return grain_of(start, self.network.limits_contrast).level
        return robust_noise(start) if self.network.limits_contrast else estimate_noise(start)

    @property
    def trains_on_high_range(self) -> bool:
        return self.network.limits_contrast

    def loss(self, errors: Tensor, noise: Tensor, is_denoising: bool) -> Tensor:
        return safe_sqrt(errors).mean()  # easy and hard problems then pull about equally

    def parameter_groups(self) -> ParameterGroups:
        named = dict(self.model.named_parameters())
        head = named.pop("network.head.weight")
        kernels = [parameter for parameter in named.values() if parameter.ndim == 4]
        scalars = [parameter for parameter in named.values() if parameter.ndim < 4]
        return ParameterGroups(kernels, [([head], HEAD_BOOST), (scalars, SCALAR_BOOST)])
