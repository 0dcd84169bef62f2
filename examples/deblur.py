"""Deblurring camera shake."""

import numpy as np
import torch
from common import flags, learned, photograph, show

from torchpd.layers import TVLayer
from torchpd.operators import Convolution

arguments = flags(__doc__, kernel="a kernel as .npy", checkpoint="trained for that kernel")
if arguments.kernel is None:
    kernel = (torch.arange(13)[:, None] == (torch.arange(13.0) - 5).square().div(5).round()).float()
else:
    kernel = torch.from_numpy(np.load(arguments.kernel)).float()
x, blur = photograph(arguments), Convolution(kernel / kernel.sum())
y = blur(x) + 0.01 * torch.randn_like(x)
with torch.no_grad():
    results = {"blurred": y, "TV": TVLayer(150, 0.002)(y, blur)} | learned(arguments, y, blur)
show(arguments, results, x)
