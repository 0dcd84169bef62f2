"""The model whose network corrects the iterates of a primal-dual method."""

import math
from typing import ClassVar, cast

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._anchored_tv import AnchoredTV, Prior
from torchpd.layers.learned._corrected_steps import CorrectedSteps
from torchpd.layers.learned._update_net import UpdateNet
from torchpd.layers.learned.kinds._base import SCALAR_BOOST
from torchpd.layers.learned.kinds._recipe import ParameterGroups
from torchpd.layers.learned.kinds._staged import HEAD_BOOST, Anchored


class PrimalDual(Anchored):
    """`½‖Ax − y‖²/‖A‖² + ½‖x − z‖² + Σ w·|∇x|`, where `z` is the last corrected iterate."""

    pairs_bring_noise = False
    deeper: ClassVar = {16: 4}  # tuned: its last problem moves the image little

    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        s, stages = self.settings, cast(int, self.settings.stages)
        return {
            "solver": AnchoredTV(s.iterations, backend, backward, isotropic=True),
            "network": UpdateNet(stages, s.axes + 2, s.width, s.axes),
            "schedule": CorrectedSteps(stages),
        }

    def prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        level = self.level(given, noise)
        if noise is not None and given.y.is_complex():
            level = level / math.sqrt(2)  # in each part
        return cast(Prior, cast(nn.Module, self.model.schedule)(self.model.network, given, level))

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
