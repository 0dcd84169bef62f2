"""Finds the holes in an acrylic disc from a fan-beam scan over only 60 degrees.

`--scan` takes a file of the Helsinki Tomography Challenge 2022, such as
htc2022_ta_sparse_example.mat. Without it, such a scan is simulated. The outline of the disc, the
beam hardening and TV's weight all come from the scan itself. `--truth` only scores the result.
"""

import math

import scipy.io
import torch
import torch.nn.functional as F
from common import flags, show

from torchpd.layers import TVLayer, choose_weight
from torchpd.operators import Radon
from torchpd.training import read_image

arguments = flags(__doc__, scan="a .mat file with CtDataLimited", truth="its true segmentation")
side, iterations = (32, 6) if arguments.quick else (256, 100)


def disc(side, across, down, radius):
    """The share of each pixel that a disc covers. Lengths are in sides of the image."""
    line = (torch.arange(side) + 0.5) / side - 0.5
    distance = torch.hypot(line - across, line[:, None] - down)
    return ((radius - distance) * side + 0.5).clamp(0, 1)[None, None]


if arguments.scan is None:
    angles, source = torch.linspace(0, math.pi / 3, side // 2), 5.4
    holes = (0.2, 0.1, 0.09), (-0.15, 0.2, 0.07), (-0.05, -0.1, 0.11), (0.2, -0.2, 0.06)
    truth = disc(2 * side, 0.01, -0.02, 0.45) - sum(disc(2 * side, *hole) for hole in holes)
    fine = Radon(2 * side, angles, round(2.2 * side), source_distance=2 * side * source)
    path = fine(truth) / (2 * side)
    y = 3.2 * path - 0.6 * path**2 + 0.015 + 0.005 * torch.randn_like(path)
else:
    scan = scipy.io.loadmat(arguments.scan, simplify_cells=True)["CtDataLimited"]
    stated = scan["parameters"]
    source = stated["distanceSourceOrigin"] / (512 * stated["effectivePixelSizePost"])
    # The file follows ASTRA, whose source lies opposite ours.
    angles = torch.tensor(stated["angles"]).float().deg2rad() + math.pi
    y = torch.tensor(scan["sinogram"]).float().flip(1)[None, None]
    truth = arguments.truth and read_image(arguments.truth)[None, :1]
    side = 256
# At the axis, two detectors are as wide as a pixel.
y = y - y[..., [0, -1]].mean()  # air should read zero
detectors = y.shape[3]
scanner = Radon(side, angles, detectors, spacing=0.5, source_distance=side * source)

# 1. The outline. The rays at both ends of each shadow lie one radius from the disc's centre.
in_shadow = y[0, 0] > 0.1 * y.max()
first, last = (line.int().argmax(1) for line in (in_shadow, in_shadow.flip(1)))
t = torch.cat([first - detectors / 2, detectors / 2 - last]) / (2 * side)
tilt = torch.atan(t / source)
turn = angles.repeat(2) + tilt
tangents = torch.stack([turn.cos(), -turn.sin(), t.sign()], 1)
outline = disc(side, *torch.linalg.pinv(tangents) @ (t * tilt.cos()))

# 2. Beam hardening. A ray that meets no hole crosses a known length of acrylic, so such rays show
# how lengths depend on readings. They are those near the rim, and then all that fit the curve.
chords, powers = scanner(outline), torch.stack([y, y**2], 4)
is_solid = chords < 0.4 * chords.max()
for _ in range(20):
    lengths = powers @ (torch.linalg.pinv(powers[is_solid]) @ chords[is_solid])
    in_holes = chords - lengths
    is_solid = in_holes < 2 * in_holes[is_solid & in_shadow].std()

# 3. The holes. Most of their image is at its lower bound, which makes up for the missing views.
layer = TVLayer(iterations, None, bounds=(0, 1))
weight = choose_weight(in_holes, scanner, layer)
with torch.no_grad():
    plain = layer(lengths, scanner, weight, iterations=5 * iterations)
    image = outline * (1 - layer(in_holes, scanner, weight, iterations=5 * iterations))
print(f"a weight of {weight.item():.3g} best predicts the rays that were held out")


def segmented(x):
    return F.interpolate(x, scale_factor=2, mode="bilinear") > 0.5


quick = scanner.filtered_backprojection(lengths)
results = {"filtered back-projection": quick, "TV": plain, "TV of the holes": image}
maps = {"its segmentation": segmented(image).float()}
if truth is not None:
    maps["truth"] = truth
    for name, x in results.items():
        # For two binary images, Matthews' correlation is Pearson's.
        pair = torch.stack([segmented(x), truth > 0.5]).flatten(1).double()
        print(f"{name}: Matthews correlation {pair.corrcoef()[0, 1]:.3f}")
show(arguments, results, None, maps)
