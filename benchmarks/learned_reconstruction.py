"""Learned reconstruction at equal training time: Adler and Öktem's ellipses, and multi-coil MRI.

    python benchmarks/learned_reconstruction.py ct torchpd --seconds 600

Each model trains on one random image a step, until its share of CPU time is spent. It is scored on
other random images, on the Shepp–Logan phantom and on a photograph, which is unlike its training.
"""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import skimage.data
import skimage.transform
import torch
from torch import Tensor, nn

from torchpd._backends.cpu.payback import expect_long_job
from torchpd.layers import LearnedPrimalDual
from torchpd.operators import MRI, Operator, Radon
from torchpd.training._fit.optimiser import Optimiser
from torchpd.training._fit.trainer import LARGEST_GRADIENT

SIDE = 128
TICKS = 3000  # the learning rate's schedule runs over this many parts of the time
# Toft's modified phantom: value, half-axes, centre, and turn in degrees.
SHEPP_LOGAN = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def drawn(ellipses: Tensor) -> Tensor:
    """The sum `(1, 1, SIDE, SIDE)` of ellipses in [−1, 1]², each a row as in `SHEPP_LOGAN`."""
    value, a, b, across, up, degrees = ellipses.T[..., None, None]
    line, turn = torch.linspace(-1, 1, SIDE), degrees.deg2rad()
    u, v = line - across, -line[:, None] - up
    first = u * (turn.cos() / a) + v * (turn.sin() / a)
    second = v * (turn.cos() / b) - u * (turn.sin() / b)
    return first.square_().add_(second.square_()).le_(1).mul_(value).sum(0)[None, None]


def random_ellipses() -> Tensor:
    count = int(torch.poisson(torch.tensor(50.0)))
    uniform, exponential = torch.rand(4, count), torch.empty(3, count).exponential_()
    value, axes = (uniform[:1] - 0.5) * 0.4 * exponential[:1], 0.2 * exponential[1:]
    return drawn(torch.cat([value, axes, 2 * uniform[1:3] - 1, 360 * uniform[3:]]).T)


class Scan(NamedTuple):
    truth: Tensor
    y: Tensor
    noise: float


def scanner(task: str) -> Operator:
    """30 parallel views; or eight coils on a ring, and about a quarter of the lines."""
    if task == "ct":
        return Radon(SIDE, 30, 182)
    line, turn = torch.linspace(-1, 1, SIDE), torch.arange(8)[:, None, None] * math.pi / 4
    rows, columns = torch.meshgrid(line, line, indexing="ij")
    size = torch.exp(-((columns - turn.cos()) ** 2 + (rows - turn.sin()) ** 2))
    coils = torch.polar(size / size.norm(dim=0), columns * turn.sin() + 2 * rows * turn.cos())
    chance = torch.rand(SIDE, generator=torch.Generator().manual_seed(0))
    return MRI(((chance < 0.185) | (line.abs() < 0.08)).expand(SIDE, SIDE), coils)


def scanned(A: Operator, x: Tensor) -> Scan:
    if isinstance(A, MRI):
        line = torch.linspace(-1, 1, SIDE)
        x = x * torch.exp(1j * (torch.randn(()) * line + torch.randn(()) * line[:, None]))
        y = A(x)
        return Scan(x, y + 0.01 * torch.randn_like(y) * (y != 0), 0.01)
    y = A(x)
    noise = 0.05 * y.abs().mean().item()
    return Scan(x, y + noise * torch.randn_like(y), noise)


def psnr(x: Tensor, truth: Tensor) -> float:
    """For a peak of 1."""
    return -10 * (x - truth).abs().square().mean().log10().item()


def fit(
    model: nn.Module, A: Operator, seconds: float, update: Callable[[Tensor, float], None]
) -> int:
    """`update(error, progress)` takes a step. The first one, which compiles, is not timed."""
    start, steps = None, 0
    while (progress := (time.process_time() - start) / seconds if start else 0.0) < 1:
        truth, y, noise = scanned(A, random_ellipses())
        update((model(y, A, noise=noise) - truth).abs().square().mean(), progress)
        start, steps = start or time.process_time(), steps + 1
    return steps


def ours(A: Operator, arguments: argparse.Namespace) -> tuple[nn.Module, int]:
    """With the loss and the optimiser of `torchpd.training.train`, on a schedule in time."""
    model = LearnedPrimalDual(consistent=False)
    optimiser = Optimiser(model._kind, arguments.lr or 0.006, TICKS, 0)
    optimiser.muon.in_bfloat16 = model._kind.use_bfloat16(arguments.bfloat16)

    def update(error: Tensor, progress: float) -> None:
        error.log().backward()
        nn.utils.clip_grad_norm_(model.parameters(), LARGEST_GRADIENT)
        optimiser.step(int(progress * TICKS))

    steps = fit(model, A, arguments.seconds, update)
    model.consistent = not model._kind.use_bfloat16(False)
    return model, steps


def peer(A: Operator, arguments: argparse.Namespace) -> tuple[nn.Module, int]:
    """With Adler and Öktem's recipe: Adam at 0.001, cosine decay and gradients clipped to 1."""
    from learned_peers import PEERS

    model = PEERS[arguments.model](A, arguments.bfloat16)
    adam = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))

    def update(error: Tensor, progress: float) -> None:
        adam.param_groups[0]["lr"] = (arguments.lr or 0.001) * math.cos(math.pi * progress / 2) ** 2
        adam.zero_grad()
        error.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()

    return model, fit(model, A, arguments.seconds, update)


@torch.no_grad()
def report(model: nn.Module, A: Operator, tests: list[str]) -> None:
    camera = torch.tensor(skimage.transform.resize(skimage.data.camera(), (SIDE, SIDE))).float()
    images = {
        "ellipses": random_ellipses,
        "phantom": lambda: drawn(torch.tensor(SHEPP_LOGAN)),
        "photograph": lambda: camera[None, None],
    }
    depths: dict[str, dict[str, int]] = {"": {}}
    if isinstance(model, LearnedPrimalDual):
        depths[", 100 times deeper"] = {"iterations": 100 * model.iterations}
    for name in tests:
        torch.manual_seed(1)
        scans = [scanned(A, images[name]()) for _ in range(5)]
        for depth, options in depths.items():
            scores = [psnr(model(y, A, noise=noise, **options), x) for x, y, noise in scans]
            print(f"{name}{depth}: {sum(scores) / len(scores):.2f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["ct", "mri"])
    parser.add_argument("model", choices=["torchpd", "pdnet", "unet", "modl"])
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time, over all threads")
    parser.add_argument("--lr", type=float, help="the peak learning rate")
    parser.add_argument("--bfloat16", action="store_true", help="for the convolutions")
    parser.add_argument("--tests", nargs="*", default=["ellipses", "phantom", "photograph"])
    parser.add_argument("--out", type=Path, help="a file for the trained state_dict")
    arguments = parser.parse_args()
    if arguments.model not in ("torchpd", "unet", "pdnet" if arguments.task == "ct" else "modl"):
        parser.error("pdnet is for ct, and modl for mri")
    torch.manual_seed(0)
    expect_long_job()
    A = scanner(arguments.task)
    model, steps = (ours if arguments.model == "torchpd" else peer)(A, arguments)
    print(f"{arguments.model}: {steps} steps in {arguments.seconds:g} s of CPU time", flush=True)
    if arguments.out is not None:
        torch.save(model.state_dict(), arguments.out)
    report(model.eval(), A, arguments.tests)


if __name__ == "__main__":
    main()
