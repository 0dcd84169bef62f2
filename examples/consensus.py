"""A lasso whose rows are spread over a ring of nodes.

python examples/consensus.py                          all nodes in one tensor
torchrun --nproc-per-node 4 examples/consensus.py     one process a node
"""

import os

import torch
import torch.distributed as dist
from common import flags

from torchpd import Problem
from torchpd.consensus import Network, ProcessNetwork, solve_consensus
from torchpd.functions import L1, SquaredL2

flags(__doc__)
size = int(os.environ.get("WORLD_SIZE", 4))
truth = torch.tensor([1.0, 0, 0, -2, 0, 0, 0, 0])
A, network = torch.randn(size, 4, 8), Network.ring(size)
if "RANK" in os.environ:
    dist.init_process_group("gloo")
    A, network = A[dist.get_rank()][None], ProcessNetwork(network, timeout=30)

problem = Problem(f=SquaredL2(A @ truth, operator=A), g=L1(0.01))
result = solve_consensus(problem, torch.zeros(len(A), 8), network)
print(f"after {result.iterations[0]} exchanges: {result.x[0].round(decimals=2)}")
assert result.converged.all() and (result.x - truth).abs().max() < 0.05
if dist.is_initialized():
    dist.destroy_process_group()
