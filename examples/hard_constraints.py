"""A network whose outputs are always shares that sum to one and never decrease."""

import torch
from common import flags
from torch import nn

from torchpd.layers import QPLayer

arguments, N = flags(__doc__), 6
identity = torch.eye(N)
A = torch.cat([torch.ones(1, N), identity[:1], identity.diff(dim=0)])
lower, upper = torch.tensor([1.0] + [0.0] * N), torch.tensor([1.0] + [torch.inf] * N)
network, project = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, N)), QPLayer()


def model(features: torch.Tensor) -> torch.Tensor:
    """The feasible point nearest to the network's guess."""
    return project(
        identity, -(0.1 * network(features) + torch.linspace(0, 1 / 3, N)), A, lower, upper
    )


features = torch.randn(128, 3)
targets = (features @ torch.randn(3, N)).softmax(1).sort(1).values
optimiser, losses = torch.optim.Adam(network.parameters(), 0.01), []
for _ in range(30 if arguments.quick else 300):
    optimiser.zero_grad()
    (loss := (model(features) - targets).square().mean()).backward()
    optimiser.step()
    losses.append(loss.item())
rows = model(10 * torch.randn(1000, 3)).detach() @ A.T
violation = (rows - rows.clamp(lower, upper)).abs().max()
print(f"loss {losses[0]:.5f} → {losses[-1]:.5f}; worst violation far from the data {violation:.0e}")
assert losses[-1] < losses[0] and violation < 1e-5
