"""Training on one undersampled MRI scan, with no ground truth, by holding samples out.

Each step hides some measured samples from the model and scores it on those (Yaman et al., 2020).
A further tenth is hidden throughout, and judges the result.
"""

import numpy as np
import skimage.data
import torch
from common import flags, show

from torchpd.layers import LearnedPrimalDual
from torchpd.operators import FFT, MRI, estimate_coils

arguments = flags(__doc__, kspace="centred (coils, H, W) as .npy")
if arguments.kspace is None:
    step = 8 if arguments.quick else 4
    phantom = torch.tensor(skimage.data.shepp_logan_phantom()[::step, ::step]).float()
    axis = torch.linspace(-1, 1, len(phantom))
    position = torch.complex(*torch.meshgrid(axis, axis, indexing="ij"))
    profiles = 1 / (position - 1.6 * torch.tensor([1, 1j, -1, -1j])[:, None, None])
    kspace = FFT()(profiles * phantom) + 0.005 * torch.randn_like(profiles)
    centre = (position.real.abs() < 0.3) & (position.imag.abs() < 0.3)
    kspace = (kspace * (centre | (torch.rand_like(phantom) < 0.2)))[None]
else:
    kspace = torch.from_numpy(np.load(arguments.kspace))[None]

down, across = ((torch.arange(n) - n // 2) / 10 for n in kspace.shape[2:])
is_outer = torch.hypot(down[:, None], across) > 1  # the centre calibrates the coils, and stays


def split(mask: torch.Tensor, share: float) -> tuple[torch.Tensor, torch.Tensor]:
    hidden = mask & is_outer & (torch.rand(mask.shape) < share)
    return mask & ~hidden, hidden


def miss(x: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """The relative error of `x` on the samples in `mask`."""
    return (MRI(mask, coils)(x) - kspace * mask).norm() / (kspace * mask).norm()


def reconstructed(mask: torch.Tensor) -> torch.Tensor:
    return model(kspace * mask, MRI(mask, coils), noise=NOISE)


known, left_out = split(kspace[0, 0] != 0, 0.1)
coils = estimate_coils(kspace * known)
kspace = kspace / (1.2 * MRI(known, coils).adjoint(kspace).abs().max())
NOISE = 0.008  # about right for both scans at this scale; without it each call estimates a level
model = LearnedPrimalDual(2, stages=4, width=16, consistent=False)
with torch.no_grad():
    results = {"zero-filled": MRI(known, coils).adjoint(kspace), "untrained": reconstructed(known)}

steps = 2 if arguments.quick else 60
optimiser = torch.optim.Adam(model.parameters(), 0.003)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for _ in range(steps):
    shown, hidden = split(known, 0.2)
    optimiser.zero_grad()
    miss(reconstructed(shown), hidden).backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    results["trained"] = reconstructed(known)
for name, x in results.items():
    print(f"{name}: relative error {miss(x, left_out):.3f} on the samples left out")
show(arguments, results, None)
