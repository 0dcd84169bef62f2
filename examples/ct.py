"""CT from 30 views, with a non-negativity constraint."""

import numpy as np
import skimage.data
import skimage.transform
import torch
from common import flags, show

from torchpd import Problem, solve
from torchpd.functions import L21, Box, SquaredL2
from torchpd.operators import Gradient, Radon

arguments = flags(__doc__, slice="a square image in Hounsfield units, as .npy")
if arguments.slice is None:
    size = 32 if arguments.quick else 128
    pixels = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
else:
    pixels = ((np.load(arguments.slice) + 1000) / 2000).clip(0, 1)
x = torch.tensor(pixels).float()[None, None]
scanner = Radon(len(pixels), 30)
y = scanner(x) + 0.2 * torch.randn_like(scanner(x))

results = {}
for name, weight in (("least squares", 0.0), ("TV", 0.7)):
    problem = Problem(f=SquaredL2(y, operator=scanner), g=Box(0), h=L21(weight), K=Gradient())
    results[name] = solve(problem, torch.zeros_like(x), max_iter=1500).x
show(arguments, results, x)
