"""Decentralised consensus as a layer."""

import torch
from torch import Tensor, nn

from torchpd._core.batch import constant
from torchpd._core.checks import check_choice, check_count
from torchpd._core.tracing import without_autocast
from torchpd._problem import Problem
from torchpd._result import Result
from torchpd.consensus._methods import PGExtra
from torchpd.consensus._network import Network
from torchpd.consensus._solve import DEFAULT_FILL, METHODS, Nodes
from torchpd.layers._steps import LearnedSteps
from torchpd.methods._steps import fraction, logit, positive_norm


class ConsensusLayer(nn.Module):
    """`iterations` steps of `solve_consensus`, with learnable steps inside the method's region.

    The batch is the node: `x0` and the result are `(nodes, ...)`.

    Args:
        network: The graph.
        iterations: How many steps a call runs.
        method: "pg-extra" or "pdhg".
    """

    def __init__(self, network: Network, iterations: int, method: str = "pg-extra") -> None:
        super().__init__()
        check_choice("method", method, METHODS)
        self.network, self.iterations = network, check_count("iterations", iterations)
        self.method = METHODS[method]
        if isinstance(self.method, PGExtra):
            self.tau = nn.Parameter(torch.tensor([logit(DEFAULT_FILL)]))
        else:
            self.steps = LearnedSteps(self.method, iterations, per_iteration=False, balance=1.0)

    def forward(self, problem: Problem, x0: Tensor, *, iterations: int | None = None) -> Tensor:
        """Each node's estimate, shaped like `x0` `(nodes, ...)`.

        Args:
            problem: A `Problem(f, g)` whose batch axis is the node.
            x0: Each node's start.
            iterations: Replaces the layer's number of steps for this call.
        """
        return self.solve(problem, x0, iterations=iterations).x

    def solve(self, problem: Problem, x0: Tensor, *, iterations: int | None = None) -> Result:
        """The same call, with the dual `(nodes, ...)`, the status and the residual.

        Args:
            problem: As in `forward`.
            x0: As in `forward`.
            iterations: As in `forward`.
        """
        count = self.iterations if iterations is None else check_count("iterations", iterations)
        with without_autocast(x0):
            nodes = Nodes(problem, x0, self.network)
            if isinstance(self.method, PGExtra):
                largest = self.method.largest_tau(nodes.problem)
                steps = self.method.with_sigma(fraction(constant(self.tau, largest)) * largest)
            else:
                rate = nodes.rate if self.steps.unit_free else positive_norm(nodes.problem)
                (steps,) = self.steps(self.method, nodes.problem, rate)
            return nodes.solve(self.method, steps, 0, count)
