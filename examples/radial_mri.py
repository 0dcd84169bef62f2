"""Non-Cartesian MRI: golden-angle spokes, with torchkbnufft's transform as a black box."""

import math

import skimage.data
import skimage.transform
import torch
import torchkbnufft
from common import flags, show

from torchpd.layers import TVLayer
from torchpd.operators import LinearMap, with_estimated_norm

arguments = flags(__doc__)
side, spokes = (32, 12) if arguments.quick else (128, 34)
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
x = torch.tensor(phantom)[None, None].cfloat()

turns = torch.arange(spokes)[:, None] * math.pi * (math.sqrt(5) - 1) / 2
radius = torch.linspace(-math.pi, math.pi, 2 * side)
trajectory = torch.stack([radius * turns.cos(), radius * turns.sin()]).flatten(1)
nufft = torchkbnufft.KbNufft((side, side))
y = nufft(x, trajectory, norm="ortho")
y += 0.002 * torch.randn_like(y)

# Spokes crowd the centre of k-space. Weighing each sample by its area evens out the operator's
# gains, and then far fewer iterations are needed.
root_area = radius.abs().sqrt().repeat(spokes)
scanner = LinearMap(
    lambda x: root_area * nufft(x, trajectory, norm="ortho"), shape=x.shape[1:], complex_input=True
)
scanner, y = with_estimated_norm(scanner, x), root_area * y

with torch.no_grad():
    gridded = scanner.adjoint(y)
    results = {
        "gridding": gridded * y.norm() / scanner(gridded).norm(),
        "TV": TVLayer(20 if arguments.quick else 150, 0.004)(y, scanner),
    }
show(arguments, results, x.abs())
