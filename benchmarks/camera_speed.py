"""The shipped colour denoisers beside one pass of deepinv's DRUNet, at 512x512."""

from functools import partial

import deepinv
import torch
from measure import parser_for, seconds

from torchpd.layers import LearnedTV

device = parser_for(__doc__).parse_args().device
y = torch.rand(1, 3, 512, 512, device=device)
drunet = deepinv.models.DRUNet(pretrained=None).to(device).eval()  # its weights cost no time
runs = {"DRUNet": partial(drunet, y, 0.1)}
for name in ("camera", "restore-color", "denoise-color"):
    runs[name] = partial(LearnedTV.pretrained(name).to(device), y)
with torch.no_grad():
    times = seconds(runs, rounds=3)
for name, time in times.items():
    print(f"{name} | {time:.3f} s | {times['DRUNet'] / time:.1f}x")
