"""Learning to decide: a model predicts the costs of a grid's edges, and an LP picks the path.

The data are those of PyEPO's shortest-path benchmark (Tang and Khalil, 2024). The regret is how
much more the chosen paths truly cost than the best ones.
"""

import numpy as np
import torch
from common import flags
from torch import Tensor, nn

from torchpd.layers import QPLayer

arguments, SIDE = flags(__doc__), 5
edges = []
for row in range(SIDE):
    edges += [(v, v + 1) for v in range(SIDE * row, SIDE * (row + 1) - 1)]
    edges += [(v, v + SIDE) for v in range(SIDE * row, SIDE * (row + 1)) if row < SIDE - 1]
# A unit flows from the first corner to the last, and no edge's flow is negative.
tails, heads = torch.eye(SIDE**2)[torch.tensor(edges).T]
A = torch.cat([(tails - heads).T, torch.eye(len(edges))])
lower = torch.zeros(len(A))
lower[0], lower[SIDE**2 - 1] = 1, -1
upper = lower.where(torch.arange(len(A)) < SIDE**2, torch.inf)

draw = np.random.RandomState(42)
mixing, features = draw.binomial(1, 0.5, (len(edges), 5)), draw.normal(size=(2000, 5))
costs = ((features @ mixing.T / 5**0.5 + 3) ** 4 + 1) / 3.5**4
costs = costs * draw.uniform(0.5, 1.5, costs.shape)
features, costs = torch.tensor(features).float(), torch.tensor(costs).float()
halves = np.random.RandomState(42).permutation(2000).reshape(2, -1)  # as scikit-learn splits them
test, train = torch.tensor(halves[:, : 64 if arguments.quick else None])

exact, smoothed = QPLayer().prepare(None, A), QPLayer(smoothing=1.0).prepare(None, A)
best = torch.zeros_like(costs)
best[train], best[test] = (exact(costs[part], lower, upper) for part in (train, test))


def through_the_layer(predicted: Tensor, samples: Tensor) -> Tensor:
    """The true cost of the smoothed decision."""
    return (costs[samples] * smoothed(predicted, lower, upper)).sum(1)


def spo_plus(predicted: Tensor, samples: Tensor) -> Tensor:
    """Elmachtoub and Grigas's convex bound on the regret. It needs no gradient of the layer."""
    contrast = 2 * predicted - costs[samples]
    return (contrast * (best[samples] - exact(contrast.detach(), lower, upper))).sum(1)


@torch.no_grad()
def regret(model: nn.Module) -> float:
    chosen = exact(model(features[test]), lower, upper)
    return ((costs[test] * chosen).sum() / (costs[test] * best[test]).sum() - 1).item()


for loss in (through_the_layer, spo_plus):
    model = nn.Linear(5, len(edges))
    optimiser, before = (
        torch.optim.Adam(model.parameters(), 0.1 if arguments.quick else 0.01),
        regret(model),
    )
    for _ in range(3 if arguments.quick else 20):
        for samples in train[torch.randperm(len(train))].split(32):
            optimiser.zero_grad()
            loss(model(features[samples]), samples).mean().backward()
            optimiser.step()
    print(f"{loss.__name__}: regret {before:.2%} → {(after := regret(model)):.2%}")
    assert after < before
