"""Blind denoising: a model learns the noise of simulated cameras, and estimates it by itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpd.training._tasks.base import STAGED_DEFAULTS, Simulation
from torchpd.training._tasks.denoise import Denoise


@dataclass(frozen=True)
class Camera(Denoise):
    name = "camera"
    defaults = STAGED_DEFAULTS | {"noise": (0.0, 50.0), "channels": 3}
    only_trains = is_blind = True
    used_for = Denoise.name

    def simulate(self, images: Tensor, noise: Tensor, generator: torch.Generator) -> Simulation:
        from torchpd.training._tasks.camera_noise import photographed  # torchvision loads slowly

        y, truth, noise = photographed(images, generator)
        return Simulation(y, None, truth, noise)
