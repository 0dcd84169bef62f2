"""Entropic optimal transport, stated in CVXPY: learning the costs behind observed shipments."""

import cvxpy as cp
import torch
from common import flags
from cvxpylayers.torch import CvxpyLayer

from torchpd.layers import CvxpySolver

arguments, N, CAPACITY = flags(__doc__), 5, 0.12
plan, cost = cp.Variable((N, N)), cp.Parameter((N, N))
supply, demand = cp.Parameter(N), cp.Parameter(N)
objective = cp.sum(cp.multiply(cost, plan) - 0.3 * cp.entr(plan))
constraints = [cp.sum(plan, 1) == supply, cp.sum(plan, 0) <= demand, plan <= CAPACITY]
problem = cp.Problem(cp.Minimize(objective), constraints)
ship = CvxpyLayer(problem, [cost, supply, demand], [plan], solver=CvxpySolver())

supplies, demands = (0.5 * torch.rand(2, 8, N)).softmax(2) * torch.tensor([1, 1.2])[:, None, None]
sources, places = torch.rand(2, N, 2)
(observed,) = ship(torch.cdist(sources, places), supplies, demands)
learned = torch.zeros(N, N, requires_grad=True)
optimiser, losses = torch.optim.Adam([learned], 0.03), []
for _ in range(8 if arguments.quick else 100):
    optimiser.zero_grad()
    (
        loss := (ship(learned, supplies, demands)[0] - observed).square().sum((1, 2)).mean()
    ).backward()
    optimiser.step()
    losses.append(loss.item())
print(f"squared error of the plans: {losses[0]:.1e} → {losses[-1]:.1e}")
assert losses[-1] < losses[0] / 3
