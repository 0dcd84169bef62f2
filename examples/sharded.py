"""Cone-beam CT whose views are spread over processes, which also learn the weight of TV.

python examples/sharded.py                          one process with all views
torchrun --nproc-per-node 2 examples/sharded.py     each process with half of them
"""

import math
import os

import torch
import torch.distributed as dist
from common import flags, show

from torchpd.layers import TVLayer
from torchpd.operators import ConeBeam, Sharded

arguments = flags(__doc__)  # seeds all ranks alike
size, views, steps = (12, 12, 1) if arguments.quick else (48, 40, 10)
rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))

line = torch.linspace(-1, 1, size)
z, y, x = torch.meshgrid(line, line, line, indexing="ij")
ball, rod = x**2 + y**2 + z**2 < 0.7, (x - 0.3) ** 2 + y**2 + (z / 3) ** 2 < 0.05
truth = (0.5 * ball + 0.4 * rod - 0.3 * ((x + 0.3).abs().maximum(y.abs()) < 0.2) * ball)[None, None]

own = slice(rank, None, ranks)
angles = torch.arange(views) * (2 * math.pi / views)
scanner = ConeBeam(size, angles[own], (size, size), source_distance=3.0 * size)
scan = scanner(truth) + 0.02 * size * torch.randn(1, 1, views, size, size)[:, :, own]
if ranks > 1:
    dist.init_process_group("gloo")
    scanner = Sharded(scanner)

# From here on, nothing depends on the number of ranks. Each gets the whole gradient.
layer = TVLayer(15, 0.05 * size)
optimiser = torch.optim.Adam(layer.parameters(), 0.1)
for _ in range(steps):
    optimiser.zero_grad()
    (layer(scan, scanner) - truth).square().mean().backward()
    optimiser.step()
with torch.no_grad():
    volumes = {"FDK": scanner.approximate_inverse(scan), "TV": layer(scan, scanner)}

if rank == 0:
    middle = size // 2
    show(arguments, {name: v[:, :, middle] for name, v in volumes.items()}, truth[:, :, middle])
if ranks > 1:
    dist.destroy_process_group()
