"""How much PSNR TV loses if `choose_weight` picks its weight, and not the true image."""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any

import scipy.optimize
import torch
from inverse_problems import Case, mri, noisy, photograph
from measure import parser_for

from torchpd.layers import TVLayer, choose_weight
from torchpd.operators import MRI, Radon

IMAGES = "shepp_logan_phantom", "camera", "astronaut"
WHITE = 2000.0  # photons in each ray


def ct(side: int, image: str, views: int, noise: float, **fan: Any) -> Case:
    """The noise is a share of the largest line integral."""
    A, x = Radon(side, views, **fan), photograph(image, side)
    return noisy(A, x, noise * A(x).max().item(), 0)


def counts(side: int, image: str) -> Case:
    """The darkest ray keeps 5% of its photons."""
    A, x = Radon(side, 90), photograph(image, side)
    A = A * (3 / A(x).max().item())
    return Case(A, torch.poisson(WHITE * (-A(x)).exp()), 0, x, {"data": "transmission"})


def one_coil(side: int, image: str, noise: float) -> Case:
    """The central 16% of the lines, and 30% of the others."""
    mask = (torch.rand(side) < 0.3) | (torch.linspace(-1, 1, side).abs() < 0.16)
    case = noisy(MRI(mask), mri(side, image).truth, noise, 0)
    return case._replace(y=case.y * mask)


def eight_coils(side: int, image: str) -> Case:
    case = mri(side, image)
    return case._replace(y=case.y * (case.A(case.truth) != 0))


SCANS: dict[str, Callable[[int, str], Case]] = {
    "CT, 30 views, noise of 0.5%": functools.partial(ct, views=30, noise=0.005),
    "Fan-beam CT, 90 views, noise of 3%": functools.partial(
        ct, views=90, noise=0.03, source_distance=1000.0
    ),
    "CT, 90 views, counts of 2,000 photons": counts,
    "MRI, one coil, 41% of the lines, noise of 0.02": functools.partial(one_coil, noise=0.02),
    "MRI, one coil, 41% of the lines, noise of 0.08": functools.partial(one_coil, noise=0.08),
    "MRI, eight coils, 25% of the lines, noise of 0.01": eight_coils,
}


@torch.no_grad()
def compared(case: Case) -> str:
    layer = TVLayer(50, None, **case.options).to(case.y.device)
    white = WHITE if case.options else None
    chosen = choose_weight(case.y, case.A, layer, white=white).item()

    def error(octaves: float) -> float:
        x = layer(case.y, case.A, chosen * 2**octaves, white=white)
        return 10 * math.log10((x - case.truth).abs().square().mean())

    best = scipy.optimize.minimize_scalar(error, bounds=(-6, 6), options={"xatol": 0.1})
    return f"{max(error(0) - best.fun, 0):.2f} of {-best.fun:.1f} dB (×{2**-best.x:.2f})"


def main(arguments: argparse.Namespace) -> None:
    print(f"dB lost, of the best PSNR (the chosen weight over the best), on {', '.join(IMAGES)}")
    for name, scan in SCANS.items():
        if arguments.only in name:
            torch.manual_seed(arguments.seed)
            cases = (scan(arguments.side, image).to(arguments.device) for image in IMAGES)
            print(f"| {name} | {' | '.join(map(compared, cases))} |", flush=True)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the scans whose name holds this, such as MRI")
    main(parser.parse_args())
