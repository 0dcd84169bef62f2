"""Learning a portfolio's returns and trading costs from the decisions that it made."""

import torch
from common import flags
from torch import Tensor

from torchpd.layers import QPLayer

arguments, N = flags(__doc__), 8
factors = torch.randn(N, 3) / 3
risk = factors @ factors.T + 0.1 * torch.eye(N)
A = torch.cat([torch.ones(1, N), torch.eye(N)])  # fully invested, long only, at most 40% each
lower, upper = torch.tensor([1.0] + [0.0] * N), torch.tensor([1.0] + [0.4] * N)
signals, held = torch.randn(64, 4), torch.randn(64, N).softmax(1)


def decide(exposure: Tensor, log_costs: Tensor) -> Tensor:
    """Minimise `½xᵀ·risk·x − returnsᵀx + ½Σ costs·(x − held)²`."""
    returns, costs = signals @ exposure, log_costs.exp()
    return QPLayer()(risk + costs.diag(), -returns - costs * held, A, lower, upper)


true_costs = torch.randn(N) / 2
decisions = decide(torch.randn(4, N) / 10, true_costs)
exposure, log_costs = torch.zeros(4, N, requires_grad=True), torch.zeros(N, requires_grad=True)
optimiser = torch.optim.Adam([{"params": exposure, "lr": 0.01}, {"params": log_costs}], 0.05)
for _ in range(40 if arguments.quick else 300):
    optimiser.zero_grad()
    (decide(exposure, log_costs) - decisions).square().mean().backward()
    optimiser.step()
error = ((log_costs - true_costs).norm() / true_costs.norm()).item()
print(f"relative error of the learned log costs: 1.000 → {error:.3f}")
assert error < 0.5
