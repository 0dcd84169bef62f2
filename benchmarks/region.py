"""What the region buys: one unrolled denoiser with free steps and with ours, run deeper.

    python benchmarks/region.py

Both start from the same steps, shared by all iterations. The free ones are logarithms of τ and σ.
"""

import itertools

import skimage.data
import torch
from torch import Tensor, nn

from torchpd.layers import LearnedTV
from torchpd.methods import GAFBA
from torchpd.training import psnr

DEPTH, STEPS, NOISE = 10, 200, 25 / 255


class Steps(nn.Module):
    """Stands in for the layer's steps, so that all else is the same code."""

    count, unit_free, filtered_start, has_metric = 1, True, True, False

    def __init__(self, safe: nn.Module, free: bool) -> None:
        super().__init__()
        self.safe, self.free = safe, free
        self.offsets = nn.Parameter(torch.zeros(2))

    def forward(self, *arguments: object) -> dict[str, Tensor]:
        steps = {name: values[-1:] for name, values in self.safe(*arguments).items()}
        if not self.free:
            return steps
        gains = dict(zip(("tau", "sigma"), self.offsets.exp(), strict=True))
        return steps | {name: steps[name].detach() * gain for name, gain in gains.items()}


def photograph(name: str) -> Tensor:
    pixels = torch.tensor(getattr(skimage.data, name)() / 255).float()
    return pixels.mean(2) if pixels.ndim == 3 else pixels


def train(free: bool, lr: float, seed: int, patches: Tensor) -> LearnedTV:
    torch.manual_seed(seed)
    model = LearnedTV(DEPTH, width=8)
    model.solver.steps = Steps(model.solver.steps, free)
    groups = [
        {"params": model.network.parameters(), "lr": 0.003},
        {"params": model.solver.parameters()},
    ]
    optimiser = torch.optim.Adam(groups, lr)
    for _ in range(STEPS):
        x = patches[torch.randint(len(patches), (8,))]
        optimiser.zero_grad()
        (model(x + NOISE * torch.randn_like(x), noise=NOISE) - x).square().mean().backward()
        optimiser.step()
    return model


if __name__ == "__main__":
    sources = (photograph(name) for name in ("astronaut", "coffee", "rocket"))
    patches = torch.cat(
        [s.unfold(0, 32, 16).unfold(1, 32, 16).reshape(-1, 1, 32, 32) for s in sources]
    )
    x = photograph("camera")[None, None, ::2, ::2]
    y = x + NOISE * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    print("steps | their learning rate | seed | part of the region used | PSNR at 1×, 10×, 100×")
    for free, lr, seed in itertools.product((True, False), (0.001, 0.01, 0.1), range(3)):
        model = train(free, lr, seed, patches)
        with torch.no_grad():
            steps = model.solve(y).steps
            used = 8 * steps["tau"] * steps["sigma"] / GAFBA().limit(steps, torch.zeros(1))
            scores = (psnr(model(y, noise=NOISE, iterations=k * DEPTH), x) for k in (1, 10, 100))
            cells = (f"{value.item():.2f}" for value in (used, *scores))
            print("free" if free else "ours", lr, seed, *cells, sep=" | ", flush=True)
