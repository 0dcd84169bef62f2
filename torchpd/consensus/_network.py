"""The graph of nodes, and its mixing matrix."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import constant, flat
from torchpd._core.checks import check_count, check_tensor
from torchpd._core.devices import matmul

ROUNDING = 1e-6  # derived: a mixing matrix may have been made in single precision


class Network:
    """A graph of nodes that all live in one tensor, whose first axis is the node.

    Args:
        mixing: The mixing matrix `W`: `(N, N)`, symmetric, and nonzero only between neighbours. Its
            rows sum to 1, and its other eigenvalues lie in (−5/3, 1).
    """

    def __init__(self, mixing: Tensor) -> None:
        check_tensor("mixing", mixing, "(N, N)", (2,))
        W = mixing.detach().cpu().double()
        if W.shape[0] != W.shape[1] or len(W) < 2 or not W.isfinite().all():
            raise ValueError(
                f"a mixing matrix is finite, square, and for 2 nodes or more; got {tuple(W.shape)}"
            )
        if (W - W.T).abs().max() > ROUNDING:
            raise ValueError("the mixing matrix must be symmetric")
        if (W.sum(1) - 1).abs().max() > ROUNDING:
            raise ValueError(
                f"each row of the mixing matrix must sum to 1, got {W.sum(1).tolist()}"
            )
        links = ((W + W.T) / 2).fill_diagonal_(0)
        if unreached := _unreached(links):
            raise ValueError(f"the graph is disconnected: node 0 cannot reach nodes {unreached}")
        self.laplacian = torch.diag(links.sum(1)) - links
        spectrum = torch.linalg.eigvalsh(self.laplacian)
        if spectrum[1] <= 1e-12 or spectrum[-1] >= 8 / 3:
            raise ValueError(
                "besides one eigenvalue 1, a mixing matrix needs all in (−5/3, 1); "
                f"got {(1 - spectrum).tolist()}"
            )
        self.size, self.spread = len(W), float(spectrum[-1]) * (1 + 1e-12)

    @classmethod
    def from_edges(cls, size: int, edges: Iterable[tuple[int, int]]) -> Self:
        """An undirected graph with Metropolis weights, `1/(1 + the larger degree)`.

        Args:
            size: The number of nodes.
            edges: Pairs of nodes, counted from 0. They must connect the graph.
        """
        size = check_count("size", size, 2)
        adjacent = torch.zeros(size, size, dtype=torch.float64, device="cpu")
        for i, j in edges:
            if i == j or not (0 <= i < size and 0 <= j < size):
                raise ValueError(f"an edge joins two different nodes below {size}, got {(i, j)}")
            adjacent[i, j] = adjacent[j, i] = 1
        degrees = adjacent.sum(1)
        links = adjacent / (1 + torch.maximum(degrees, degrees[:, None]))
        return cls(links + torch.diag(1 - links.sum(1)))

    @classmethod
    def ring(cls, size: int) -> Self:
        """Nodes in a circle, each linked to the next, with Metropolis weights.

        Args:
            size: The number of nodes.
        """
        return cls.from_edges(size, [(i, (i + 1) % size) for i in range(size)])

    @property
    def _local_nodes(self) -> int:
        return self.size

    def disagreement(self, x: Tensor) -> Tensor:
        """`(I − W)x`: one exchange between neighbours.

        Args:
            x: Each node's value, `(nodes, ...)`.
        """
        # Removing a common part first keeps the columns' sums zero in single precision.
        centred = flat(x - x[:1].detach())
        return matmul(constant(self.laplacian, x).to(x.dtype), centred).reshape(x.shape)

    def _largest(self, values: Tensor) -> Tensor:
        """The maximum of `(nodes, ...)` over all nodes, as `(1, ...)`."""
        return values.amax(0, keepdim=True)


def _unreached(links: Tensor) -> list[int]:
    reached = torch.arange(len(links), device=links.device) == 0
    while not torch.equal(wider := reached | (links[reached] != 0).any(0), reached):
        reached = wider
    return (~reached).nonzero()[:, 0].tolist()
