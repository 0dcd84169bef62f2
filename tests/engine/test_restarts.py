"""Restarts from the mean, which turn a slow spiral into fast convergence."""

import torch
from support import close

from torchpd import Problem, solve
from torchpd.functions import Equals


def test_a_spiralling_run_restarts_from_its_mean():
    """On `Kx = b` the iterates circle the solution, and close in only over about κ² iterations.
    Their mean needs about κ. Here κ = 33, in directions that no scaling can separate."""
    turn = torch.tensor([[1.0, 1.0], [-1.0, 1.0]], dtype=torch.float64) / 2**0.5
    K, x = turn * turn.new_tensor([1, 0.03]) @ turn.T, turn.new_tensor([[1, 3]])
    result = solve(Problem(h=Equals(x @ K.T), K=K), torch.zeros_like(x), "pdhg", max_iter=4000)
    close(result.x, x, 0.01)  # from the last iterate instead, it ends 0.24 away
