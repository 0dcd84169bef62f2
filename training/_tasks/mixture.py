"""The task `any`: a new random operator at each step, to train one model for all of them."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.operators import Mask
from torchpd.training._tasks.base import STAGED_DEFAULTS, Simulation, Task
from torchpd.training._tasks.ct import CT
from torchpd.training._tasks.deblur import Deblur, gaussian_kernel
from torchpd.training._tasks.denoise import Denoise
from torchpd.training._tasks.draws import Draws
from torchpd.training._tasks.inpaint import Inpaint
from torchpd.training._tasks.mri import MRI
from torchpd.training._tasks.own import OwnOperator
from torchpd.training._tasks.superres import SuperResolve

# These are tuned on the shipped models.
ODDS = {"shake": 12, "defocus": 2, "inpaint": 2, "holes": 1, "superres": 2, "mri": 4, "ct": 1}
NOISE = 1.0, 13.0  # in 255ths, for an operator of norm 1
CT_NOISE = 10.0  # times as much, since a ray sums many pixels
DENOISING_SHARE = 0.5  # of the steps
PATH_POINTS = 256  # samples along the path of a shaking camera


@dataclass(frozen=True)
class _DenoisingStep(Denoise):
    batch_factor = 5  # denoising runs one stage only, so the same time covers more patches


@dataclass(frozen=True)
class Mixture(Denoise):
    """It is scored as a denoiser. Images are `size` pixels square; `padding` is that of blurs."""

    name = "any"
    defaults = STAGED_DEFAULTS | {"noise": (2.0, 50.0), "batch_size": 2, "patch": 72}
    only_trains, is_denoising, takes_pairs = True, False, False

    size: int = 72
    padding: str = Deblur.padding

    def for_step(self, generator: torch.Generator) -> Task:
        return _DenoisingStep() if Draws(generator).chance(DENOISING_SHARE) else self

    def simulate(self, images: Tensor, noise: Tensor, generator: torch.Generator) -> Simulation:
        draws, is_grey = Draws(generator), images.shape[1] == 1
        # Scanners see no colour.
        kind = draws.choice({k: n for k, n in ODDS.items() if is_grey or k not in ("mri", "ct")})
        level = draws.around(*NOISE) / 255 * (CT_NOISE if kind == "ct" else 1)
        return self._drawn(kind, draws).measure(images, torch.full_like(noise, level), generator)

    def _drawn(self, kind: str, draws: Draws) -> Task:
        if kind in ("shake", "defocus"):
            side = 2 * int(draws.between(0.2, 1) * min(13, self.size // 4)) + 3
            kernel = _shake(side, draws) if kind == "shake" else gaussian_kernel(side / 10)
            return Deblur(kernel, self.padding)
        if kind == "holes":
            return OwnOperator(Mask(_scratched(self.size, draws)))
        keep = draws.between(0.15, 0.6)
        factor = draws.choice({n: 1 / n for n in (2, 3, 4) if self.size % n == 0} or {1: 1})
        angles = draws.choice({max(2, self.size // n): 1 for n in (2, 3, 5)})
        tasks = Inpaint(keep), SuperResolve(factor), MRI(keep), CT(angles, self.size)
        return {task.name: task for task in tasks}[kind]


def _scratched(side: int, draws: Draws) -> Tensor:
    """Where a smooth random field is neither near zero, which draws lines, nor at its peaks."""
    field = F.interpolate(draws.normal((1, 1, 5, 5)), (side, side), mode="bicubic")[0, 0]
    return (field.abs() > draws.between(0.03, 0.2)) & (field < draws.between(1.5, 3))


def _shake(side: int, draws: Draws) -> Tensor:
    """The light left by a point that a hand moves smoothly, within `side` pixels."""
    time = torch.linspace(0, torch.pi, PATH_POINTS)[:, None]
    waves = torch.arange(1, 7)
    path = (time * waves).cos() * waves ** -draws.between(1, 2) @ draws.normal((len(waves), 2))
    path = path - path.mean(0)
    path = path / path.abs().max() * (side // 2 - 0.5)
    distances = path[..., None] - (torch.arange(side) - side // 2)
    down, across = torch.exp(-0.5 * (distances / draws.between(0.35, 0.7)) ** 2).unbind(1)
    kernel = down.T @ across
    return kernel / kernel.sum()
