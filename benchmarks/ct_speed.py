"""Radon's time beside deepinv's and ASTRA's, its growth, its memory, and its accuracy.

ASTRA is under the GPL, so no extra installs it. It is timed if you `pip install astra-toolbox`.
"""

import math
import subprocess
import sys

import deepinv
import numpy as np
import skimage.data
import skimage.transform
import torch
from measure import memory, parser_for, seconds

from torchpd.layers import TVLayer
from torchpd.operators import Radon

SIZE, VIEWS = 512, 180


def pair(forward, adjoint, x):
    return torch.no_grad()(lambda: adjoint(forward(x)))


def ours(x, views, **options):
    scanner = Radon(x.shape[-1], views, **options)
    return pair(scanner, scanner.adjoint, x)


def astra_pair(x):
    """ASTRA's CPU projector for the same model, Joseph's. It has one thread."""
    import astra

    scanner = Radon(SIZE, VIEWS)
    rays = astra.create_proj_geom("parallel", 1.0, scanner.detectors, scanner.angles.numpy())
    matrix = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(SIZE, SIZE)))
    return pair(matrix.FP, matrix.BP, x[0, 0].cpu().numpy())


def speed(device):
    x = torch.rand(1, 1, SIZE, SIZE, device=device)
    theirs = deepinv.physics.Tomography(VIEWS, SIZE, normalize=False, device=device)
    runs = {
        "torchpd": ours(x, VIEWS),
        "torchpd, fan beam": ours(x, VIEWS, source_distance=2.0 * SIZE),
        "deepinv": pair(theirs.A, theirs.A_adjoint, x),
    }
    try:
        runs["ASTRA on the CPU"] = astra_pair(x)
    except ImportError:
        print("ASTRA is not installed")
    print(f"A projection and a back-projection, {SIZE}x{SIZE}, {VIEWS} views")
    for name, time in (times := seconds(runs, 3)).items():
        print(f"  {name:<20}{1000 * time:8.1f} ms{time / times['torchpd']:7.1f}x")


def growth(device):
    wide = round(SIZE * math.sqrt(10))
    cases = [(SIZE, VIEWS), (SIZE, 10 * VIEWS), (wide, VIEWS)]
    runs = {(n, views): ours(torch.rand(1, 1, n, n, device=device), views) for n, views in cases}
    print("The same, and ten times the work")
    for (n, views), time in (times := seconds(runs, 3)).items():
        print(
            f"  {f'{n}x{n}, {views} views':<24}{1000 * time:8.1f} ms{time / times[cases[0]]:7.1f}x"
        )


def training_memory(device):
    """In a process of its own, since the peak never falls."""

    def step(size):
        scanner, x = Radon(size, VIEWS), torch.rand(1, 1, size, size, device=device)
        layer = TVLayer(20, metric="identity").to(device)
        (layer(scanner(x), scanner) - x).square().mean().backward()

    step(32)  # loads the kernels
    before = memory("VmRSS")
    step(SIZE)
    on_cpu = device.type == "cpu"
    added = memory("VmHWM") - before if on_cpu else torch.accelerator.max_memory_allocated() / 1e6
    print(f"A training step of 20 iterations adds {added:.0f} MB")


@torch.no_grad()
def accuracy(device):
    """All from scikit-image's sinogram. At an odd size the two libraries have one geometry."""
    phantom = np.pad(skimage.data.shepp_logan_phantom(), (0, 1))
    x = torch.tensor(phantom, dtype=torch.float32, device=device)[None, None]
    print(f"RMS error on scikit-image's phantom, {len(phantom)} pixels and detectors")
    for views in (400, 180, 60):
        degrees, scanner = np.arange(views) * 180 / views, Radon(len(phantom), views, len(phantom))
        sinogram = skimage.transform.radon(phantom, degrees)
        y = x.new_tensor(sinogram.T)[None, None]
        errors = {
            "iradon": torch.tensor(skimage.transform.iradon(sinogram, degrees) - phantom),
            "filtered_backprojection": scanner.filtered_backprojection(y) - x,
            "20 TV iterations": TVLayer(20, views * 0.5, metric="identity").to(device)(y, scanner)
            - x,
        }
        scores = (f"{name} {error.square().mean().sqrt():.4f}" for name, error in errors.items())
        print(f"  {views} views: {', '.join(scores)}")


PARTS = {"speed": speed, "growth": growth, "memory": training_memory, "accuracy": accuracy}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    if arguments.only:
        PARTS[arguments.only](arguments.device)
    else:
        for part in PARTS:
            subprocess.run([sys.executable, *sys.argv, "--only", part], check=True)
