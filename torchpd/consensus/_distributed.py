"""One process for each node, on `torch.distributed`."""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from torchpd._core.checks import check_sign
from torchpd._core.ranks import NodeFailure
from torchpd.consensus._network import Network


class ProcessNetwork(Network):
    """A network with node `i` in the process of rank `i`. Tensors hold one node, `(1, ...)`.

    Messages go to neighbours only, and the attribute `exchanges` counts the rounds of iterates. To
    agree on the steps and on when to stop, nodes pass a few numbers through the whole graph. No
    gradient crosses processes.

    Args:
        network: The graph, with as many nodes as there are processes.
        timeout: A neighbour that is silent for this many seconds raises `NodeFailure`.
    """

    _local_nodes = 1

    def __init__(self, network: Network, timeout: float = 60.0) -> None:
        if not dist.is_initialized():
            raise RuntimeError("call torch.distributed.init_process_group() first, under torchrun")
        if dist.get_world_size() != network.size:
            raise ValueError(
                f"{network.size} nodes need as many ranks, got {dist.get_world_size()}"
            )
        super().__init__(torch.eye(network.size, device="cpu") - network.laplacian)
        self.rank, self.exchanges = dist.get_rank(), 0
        self.timeout = float(check_sign("timeout", timeout, positive=True))
        row = self.laplacian[self.rank].tolist()
        self._links = {node: -w for node, w in enumerate(row) if w != 0 and node != self.rank}
        self._diameter, reach = 1, self.laplacian != 0
        while not reach.all():
            self._diameter, reach = self._diameter + 1, reach.double() @ self.laplacian.abs() > 0

    def disagreement(self, x: Tensor) -> Tensor:
        self.exchanges += 1
        x = x.detach()
        others = self._swap(x)
        return torch.stack([w * (x - others[node]) for node, w in self._links.items()]).sum(0)

    def _largest(self, values: Tensor) -> Tensor:
        for _ in range(self._diameter):
            others = self._swap(values.detach()).values()
            values = torch.cat([values, *others]).amax(0, keepdim=True)
        return values

    def _swap(self, value: Tensor) -> dict[int, Tensor]:
        value = value.contiguous()
        received = {node: torch.empty_like(value) for node in self._links}
        try:
            pending = []
            for node, buffer in received.items():
                pair = [dist.P2POp(dist.isend, value, node), dist.P2POp(dist.irecv, buffer, node)]
                pending += [(node, work) for work in dist.batch_isend_irecv(pair)]
            for node, work in pending:  # noqa: B007 (the error names it)
                work.wait(timedelta(seconds=self.timeout))
        except RuntimeError as error:
            raise NodeFailure(
                f"node {self.rank} lost its neighbour {node}: it died, or was silent for "
                f"{self.timeout:g} s"
            ) from error
        return received
