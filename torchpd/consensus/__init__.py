"""Decentralised consensus: nodes minimise `Σᵢ fᵢ(x) + gᵢ(x)`, talking to their neighbours only."""

from torchpd._core.ranks import NodeFailure
from torchpd.consensus._distributed import ProcessNetwork
from torchpd.consensus._network import Network
from torchpd.consensus._solve import solve_consensus

__all__ = ["Network", "NodeFailure", "ProcessNetwork", "solve_consensus"]
