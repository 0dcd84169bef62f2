"""Model-predictive control: learning a controller's costs by imitating an expert."""

import torch
from common import flags
from torch import Tensor

from torchpd.layers import QPLayer

arguments, HORIZON, DT = flags(__doc__), 12, 0.25
A, B = torch.tensor([[1, DT], [0, 1]]), torch.tensor([DT**2 / 2, DT])  # a cart, and its force
# The states over the horizon are `free @ start + forced @ forces`.
free, forced = torch.zeros(HORIZON, 2, 2), torch.zeros(HORIZON, 2, HORIZON)
for t in range(HORIZON):
    free[t], forced[t] = A.matrix_power(t + 1), A @ forced[t - 1]
    forced[t, :, t] = B
rows = torch.cat([torch.eye(HORIZON), forced[:, 1]])  # the forces, and the speeds that they add
# A cart that starts too fast cannot keep the speed limit, and gets the closest plan.
planner = QPLayer(infeasible="closest")


def plan(start: Tensor, log_costs: Tensor) -> Tensor:
    """Minimise `Σ costs·state² + force²`, with forces and speeds within ±1."""
    drift = torch.einsum("tij,bj->bti", free, start)
    weighted = log_costs.exp()[:, None] * forced
    P = torch.einsum("tiu,tiv->uv", weighted, forced) + torch.eye(HORIZON)
    q = torch.einsum("tiu,bti->bu", weighted, drift)
    offset = torch.cat([torch.zeros(len(start), HORIZON), drift[:, :, 1]], 1)
    return planner(P, q, rows, -1 - offset, 1 - offset)


starts, true_costs = torch.randn(32, 2) * torch.tensor([1.5, 0.5]), torch.tensor([4.0, 0.5])
expert = plan(starts, true_costs.log())
log_costs = torch.zeros(2, requires_grad=True)
optimiser, losses = torch.optim.Adam([log_costs], 0.1), []
for _ in range(15 if arguments.quick else 150):
    optimiser.zero_grad()
    (loss := (plan(starts, log_costs) - expert).square().mean()).backward()
    optimiser.step()
    losses.append(loss.item())
position, speed = log_costs.exp().tolist()
print(
    f"loss {losses[0]:.5f} → {losses[-1]:.5f}; costs {position:.2f} and {speed:.2f}, for 4 and 0.5"
)
assert losses[-1] < losses[0] / 4
