"""Models whose network predicts an anchor and weights again and again, from the current image."""

import math
from abc import abstractmethod
from typing import cast

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar, safe_sqrt
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._anchored_tv import AnchoredTV, Prior
from torchpd.layers.learned._corrected_steps import CorrectedSteps
from torchpd.layers.learned._prior_net import PriorNet
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned._stages import Stages
from torchpd.layers.learned._update_net import UpdateNet
from torchpd.layers.learned.kinds._base import SCALAR_BOOST, Kind
from torchpd.layers.learned.kinds._recipe import ParameterGroups
from torchpd.layers.noise import _levels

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
        prior = self.prior(given, noise)
        planes = self.solver._unrolled(*self.solver.stated(given, prior), iterations)
        return given.finished(prior.basis(planes))

    def result(self, given: Measurements, noise: Scalar | None, iterations: int | None) -> Result:
        prior = self.prior(given, noise)
        result = self.solver._solved(*self.solver.stated(given, prior), iterations)
        return result._restated(x=given.finished(prior.basis(result.x)))

    def weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        return self.prior(given, noise).weight

    def plan(self, given: Measurements) -> MethodPlan:
        return self.solver.stated(given, self.prior(given, None))[1]

    def level(self, given: Measurements, noise: Scalar | None, floor: float = 1e-5) -> Tensor:
        """In each real plane, of which a complex image has two for each channel."""
        level = super().level(given, noise, floor)
        return level / math.sqrt(2) if noise is not None and given.y.is_complex() else level

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is None:
            return _levels.robust_noise(start)
        return _levels.noise_in_measurements(given) / given.norm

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
        stages = cast(Stages, self.model.schedule)
        return stages(self.network, self.settings, self.solver, given, level)

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is not None:
            return super().assumed_level(given, start)
        if self.settings.blind:
            return _levels.grain_of(start, self.network.limits_contrast).level
        estimate = _levels.robust_noise if self.network.limits_contrast else _levels.estimate_noise
        return estimate(start)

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


class PrimalDual(Anchored):
    """`½‖Ax − y‖²/‖A‖² + ½‖x − z‖² + Σ w·|∇x|`, where `z` is the last corrected iterate."""

    pairs_bring_noise = False

    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        s, stages = self.settings, cast(int, self.settings.stages)
        return {
            "solver": AnchoredTV(s.iterations, backend, backward, isotropic=True),
            "network": UpdateNet(stages, s.axes + 2, s.width, s.axes),
            "schedule": CorrectedSteps(stages),
        }

    def prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        steps = cast(CorrectedSteps, self.model.schedule)
        return steps(self.model.network, given, self.level(given, noise))

    def depth_factors(self) -> tuple[int, ...]:
        return (1,) * 15 + (4,)  # its last problem moves the image little

    def loss(self, errors: Tensor, noise: Tensor, is_denoising: bool) -> Tensor:
        return (errors + torch.finfo(errors.dtype).tiny).log().mean()  # the PSNR, up to a factor

    def parameter_groups(self) -> ParameterGroups:
        kernels, heads, others, steps = (list[nn.Parameter]() for _ in range(4))
        for name, parameter in self.model.named_parameters():
            if not name.startswith("network."):
                steps.append(parameter)
            elif name.startswith("network.heads."):
                heads.append(parameter)
            else:
                (kernels if name.endswith(".weight") else others).append(parameter)
        return ParameterGroups(kernels, [(heads, HEAD_BOOST), (others, 1), (steps, SCALAR_BOOST)])
