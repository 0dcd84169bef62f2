"""Filling in two thirds of the pixels."""

import torch
from common import flags, learned, photograph, show

from torchpd.layers import TVLayer
from torchpd.operators import Mask

arguments = flags(__doc__, checkpoint="from torchpd train --task inpaint")
x = photograph(arguments)
mask = Mask(torch.rand_like(x) < 0.35)
y = mask(x + 0.01 * torch.randn_like(x))
with torch.no_grad():
    results = {"masked": y, "TV": TVLayer(300, 0.01)(y, mask)} | learned(arguments, y, mask)
show(arguments, results, x)
