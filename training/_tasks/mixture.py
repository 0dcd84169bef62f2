"""The random forward models that a model for any operator trains on."""

import dataclasses

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd.operators import Mask
from torchpd.training._tasks.base import Task, gaussian_kernel
from torchpd.training._tasks.draws import Draws

ODDS = {"shake": 12, "defocus": 2, "inpaint": 2, "holes": 1, "superres": 2, "mri": 4, "ct": 1}
NOISE = 1.0, 13.0  # in 255ths, for an operator of norm 1
CT_NOISE = 10.0  # times as much, since a ray sums many pixels
PATH_POINTS = 256


def random_task(like: Task, channels: int, generator: torch.Generator) -> tuple[Task, float]:
    """A forward model, and its noise. Scanners see no colour."""
    draws = Draws(generator)
    kind = draws.choice({k: n for k, n in ODDS.items() if channels == 1 or k not in ("mri", "ct")})
    noise = draws.around(*NOISE) / 255
    if kind in ("shake", "defocus"):
        side = 2 * int(draws.between(0.2, 1) * min(13, like.size // 4)) + 3
        kernel = _shake(side, draws) if kind == "shake" else gaussian_kernel(side / 10)
        return dataclasses.replace(like, name="deblur", kernel=kernel), noise
    if kind == "holes":
        return dataclasses.replace(like, own=Mask(_scratched(like.size, draws))), noise
    task = dataclasses.replace(
        like,
        name=kind,
        keep=draws.between(0.15, 0.6),
        factor=draws.choice({n: 1 / n for n in (2, 3, 4) if like.size % n == 0} or {1: 1}),
        angles=draws.choice({max(2, like.size // n): 1 for n in (2, 3, 5)}),
    )
    return task, noise * (CT_NOISE if kind == "ct" else 1)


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
