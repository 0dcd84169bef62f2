"""Train a `ConvexRidge` to denoise, for a given CPU time, and then score it.

python benchmarks/convex_ridge.py TRAINING_FOLDER BSD68_FOLDER [--minutes 5] [--weights FILE]
"""

import math
import statistics
import time
from pathlib import Path

import torch
from measure import parser_for
from torch import Tensor

from torchpd.functions import ConvexRidge
from torchpd.training import psnr, read_image

# All tuned on the training images.
BATCH, PATCH, TEST_STEPS = 8, 40, 65
# The share of the time, the learning rate, and the iterations forward and backward. Short solves
# learn the filters cheaply, but a prior trained on them alone smooths too much at its minimiser.
PHASES = (0.8, 0.05, 25, 12), (0.2, 0.02, 60, 20)
STIFFNESS = 5e-5  # the loss for each unit of the Lipschitz bound, which sets the cost of a solve


@torch.no_grad()
def denoised(prior: ConvexRidge, y: Tensor, steps: int) -> Tensor:
    """Nesterov's method on `½‖x − y‖² + prior(x)`. The bound is about twice the true constant."""
    prior = prior.fitted_to(y)
    condition = 1 + prior.lipschitz(y).item() / 2
    momentum = (condition**0.5 - 1) / (condition**0.5 + 1)
    x = ahead = y
    for _ in range(steps):
        x, last = ahead - (ahead - y + prior.gradient(ahead)) / condition, x
        ahead = x + momentum * (x - last)
    return x


def implicit_loss(prior: ConvexRidge, x: Tensor, slope: Tensor, steps: int) -> Tensor:
    """Its gradient is that of a loss with this `slope` at the minimiser `x`."""
    force = prior.gradient(x.requires_grad_())
    v, residual, direction = torch.zeros_like(x), slope, slope
    for _ in range(steps):  # conjugate gradients on (I + Hessian) v = slope
        image = direction + torch.autograd.grad(force, x, direction, retain_graph=True)[0]
        size = residual.square().sum()
        step = size / (direction * image).sum()
        v, residual = v + step * direction, residual - step * image
        direction = residual + residual.square().sum() / size * direction
    return -(v * force).sum()


def patch_of(images: list[Tensor]) -> Tensor:
    image = images[int(torch.randint(len(images), ()))]
    top, left = (int(torch.randint(side - PATCH + 1, ())) for side in image.shape[1:])
    return image[:, top : top + PATCH, left : left + PATCH]


def train(
    prior: ConvexRidge,
    images: list[Tensor],
    noise: float,
    seconds: float,
    rate: float,
    forward: int,
    backward: int,
) -> None:
    optimiser = torch.optim.Adam(prior.parameters(), rate, betas=(0.9, 0.99))
    start, scores = time.process_time(), []
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * done)) / 2
        clean = torch.stack([patch_of(images) for _ in range(BATCH)])
        x = denoised(prior, clean + noise * torch.randn_like(clean), forward)
        # The logarithm, as in the PSNR. A floor stands for the rest of the patch's photograph.
        errors = (x - clean).square().mean((1, 2, 3), keepdim=True)
        slope = 2 * (x - clean) / (errors + noise**2 / 5) / x.numel()
        optimiser.zero_grad()
        (implicit_loss(prior, x, slope, backward) + STIFFNESS * prior.lipschitz(x)).backward()
        optimiser.step()
        scores.append(-10 * errors.mean().log10().item())
        if len(scores) % 100 == 0:
            score, bound = statistics.mean(scores[-100:]), prior.lipschitz(x).item()
            print(f"step {len(scores)}, {done:.0%}: {score:.2f} dB, bound {bound:.0f}", flush=True)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("training", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--minutes", type=float, default=5, help="of CPU time; 0 loads --weights")
    parser.add_argument("--noise", type=float, default=25)
    parser.add_argument("--weights", type=Path, help="where the state_dict is kept")
    arguments = parser.parse_args()
    training, test = (
        [read_image(file).mean(0, keepdim=True).to(arguments.device) for file in files]
        for files in (sorted(f.glob("*.png")) for f in (arguments.training, arguments.test))
    )
    torch.manual_seed(0)
    prior, noise = ConvexRidge(1).to(arguments.device), arguments.noise / 255
    if arguments.minutes:
        for share, *phase in PHASES:
            train(prior, training, noise, 60 * share * arguments.minutes, *phase)
        if arguments.weights:
            torch.save(prior.state_dict(), arguments.weights)
    else:
        prior.load_state_dict(torch.load(arguments.weights))
    torch.manual_seed(0)
    scores, distances = [], []
    for clean in test:
        y = clean[None] + noise * torch.randn_like(clean)
        x = denoised(prior, y, TEST_STEPS)
        scores.append(psnr(x.clamp(0, 1), clean[None]).item())
        # The objective is 1-strongly convex, so its gradient bounds the distance to the minimiser.
        distances.append((x - y + prior.gradient(x)).square().mean().sqrt().item())
    print(f"{statistics.mean(scores):.3f} dB, within {max(distances):.1e} RMS of the minimisers")


if __name__ == "__main__":
    main()
