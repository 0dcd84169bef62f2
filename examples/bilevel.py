"""Learning TV's weight by differentiating the solution itself."""

import torch
from common import flags, photograph

from torchpd.layers import TVProx
from torchpd.training import psnr

arguments = flags(__doc__)
x = photograph(arguments)
y, prox = x + 0.1 * torch.randn_like(x), TVProx(tol=1e-4)
log_weight = torch.tensor(0.01).log().requires_grad_()
optimiser, scores = torch.optim.Rprop([log_weight], 0.5), []
for _ in range(15):
    optimiser.zero_grad()
    (-(score := psnr(prox(y, log_weight.exp()), x))).backward()
    optimiser.step()
    scores.append(score.item())
print(f"weight 0.010 → {log_weight.exp().item():.3f}, PSNR {scores[0]:.2f} → {scores[-1]:.2f} dB")
assert scores[-1] > scores[0] + 3
