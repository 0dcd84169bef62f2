"""Trains TV's weight maps for a simulated multi-coil cardiac cine, in a few minutes on one core.

A still organ wants a large weight in time and a beating heart a small one, so maps beat any one
pair of weights for space and time.
"""

import math
import time

import torch
import torch.nn.functional as F
from common import flags, score, show

from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import MRI

arguments = flags(__doc__)
SIDE, FRAMES, STEPS, DEPTH = (24, 4, 3, 20) if arguments.quick else (64, 12, 700, 200)
COILS, ACCELERATION, NOISE = 4, 4, 0.05


def uniform(low, high):
    return low + (high - low) * torch.rand(()).item()


def smooth_field(side, cells):
    return F.interpolate(torch.randn(1, 1, cells, cells), side, mode="bicubic")[0, 0]


def grid(side):
    axis = torch.linspace(-1, 1, side)
    return torch.complex(*torch.meshgrid(axis, axis, indexing="xy"))


def heartbeat(side, frames):
    """A chest with random organs and texture, and a heart that contracts: `(1, 1, T, H, W)`."""
    position, image = grid(side), torch.zeros(frames, side, side)

    def paint(centre, radius, brightness, aspect):
        turned = (position - centre) * 1j ** uniform(-0.3, 0.3)
        distance = torch.hypot(turned.real, turned.imag / aspect)
        image.lerp_(torch.tensor(brightness), torch.sigmoid((radius - distance) * 2 * side))

    paint(0, uniform(0.85, 0.95), uniform(0.3, 0.45), uniform(0.75, 0.95))
    for _ in range(10):
        place = uniform(0.3, 0.65) * 1j ** uniform(0, 4)
        paint(place, uniform(0.04, 0.2), uniform(0.05, 0.9), uniform(0.5, 1.5))
    phase = torch.arange(frames)[:, None, None] / frames + uniform(0, 1)
    beat, heart = torch.cos(2 * math.pi * phase), complex(uniform(-0.2, 0.2), uniform(-0.2, 0.2))
    paint(heart - 0.25, uniform(0.16, 0.22) + 0.04 * beat, uniform(0.6, 0.8), 1.4)
    paint(heart, uniform(0.28, 0.33) + 0.03 * beat, uniform(0.15, 0.3), uniform(0.9, 1.1))
    paint(heart, uniform(0.15, 0.19) + 0.06 * beat, uniform(0.8, 0.9), uniform(0.9, 1.1))
    texture = 1 + 0.06 * smooth_field(side, side // 3)
    return (image * texture * torch.exp(0.4j * smooth_field(side, 3)))[None, None]


def scan(x):
    """Each frame has its own random lines of k-space, more of them near the centre."""
    frames, side = x.shape[2:4]
    places = 1.5 * 1j ** (torch.arange(COILS) * 4 / COILS + uniform(0, 1))
    coils = 1 / (grid(side) - places[:, None, None])
    odds = 1 / (1 + (torch.arange(side) - side // 2).abs())
    lines = torch.multinomial(odds.expand(frames, side), round(side / ACCELERATION))
    mask = torch.zeros(frames, side).scatter(1, lines, 1.0)[:, :, None]
    scanner = MRI(mask, coils / coils.norm(dim=0))
    y = scanner(x)
    return y + NOISE * mask * torch.randn_like(y), scanner


def best_pair(y, scanner, truth, isotropic):
    """Classical TV with the weights that are best on this very sequence, by a pattern search."""
    layer, tried = TVLayer(DEPTH, None, isotropic), {}

    def quality(powers):
        if powers not in tried:
            in_space, in_time = (NOISE * 2.0**power for power in powers)
            tried[powers] = layer(y, scanner, in_space, time_weight=in_time)
        return score(tried[powers], truth)

    best = (-3, -1)
    for step in () if arguments.quick else (1, 0.5):
        moves, before = [(0, 0), (step, 0), (-step, 0), (0, step), (0, -step)], None
        while best != before:
            before, best = best, max(((best[0] + a, best[1] + b) for a, b in moves), key=quality)
    kind = "isotropic" if isotropic else "anisotropic"
    weights = " and ".join(f"{NOISE * 2.0**power:.2g}" for power in best)
    print(f"{kind} TV with the weights {weights} in space and time: {quality(best):.2f} dB")
    return quality(best), tried[best]


truth = heartbeat(SIDE, FRAMES)
y, scanner = scan(truth)

model, began = LearnedTV(20, width=12, time=True), time.monotonic()
# The solver's steps and the maps' offsets are few, and take a higher rate than the filters.
scalars = [model.network.offset, *model.solver.parameters()]
filters = [p for name, p in model.network.named_parameters() if name != "offset"]
optimiser = torch.optim.Adam([{"params": filters}, {"params": scalars}], betas=(0.9, 0.99))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.005, 0.03], STEPS, pct_start=0.1)
for _ in range(STEPS):
    x = heartbeat(SIDE * 3 // 4, FRAMES)
    loss = (model(*scan(x), noise=NOISE) - x).abs().square().mean().log()
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()
    schedule.step()
print(f"trained for {time.monotonic() - began:.0f} s")

with torch.no_grad():
    pairs = [best_pair(y, scanner, truth, isotropic) for isotropic in (True, False)]
    results = {
        "zero-filled": scanner.adjoint(y),
        "best pair of weights": max(pairs, key=lambda pair: pair[0])[1],
        "weight maps": model(y, scanner, noise=NOISE, iterations=DEPTH),
    }
    print(f"maps at the depth of training: {score(model(y, scanner, noise=NOISE), truth):.2f} dB")
    in_time = model.weights(y, scanner, noise=NOISE)[:, :, 0]
show(arguments, results, truth, {"weight in time": in_time / in_time.max()})
