"""Runs a decentralised method on the one solver loop."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import constant, largest, per_sample, ratio
from torchpd._core.checks import check_choice, check_count
from torchpd._core.tracing import refuse_export, untraced, without_autocast
from torchpd._engine.instance import Instance
from torchpd._engine.loop import Answer, Solver, answer_at, converge, default_tolerance
from torchpd._engine.stepping import Eager, Iterate, Job
from torchpd._engine.units import natural_rate
from torchpd._problem import Problem
from torchpd._result import Result
from torchpd._solve import check_tolerance
from torchpd.consensus._methods import ConsensusPDHG, NetworkProblem, PGExtra
from torchpd.consensus._network import Network
from torchpd.methods._base import Steps
from torchpd.methods._steps import completed, plain_rate

METHODS = {method.name: method() for method in (PGExtra, ConsensusPDHG)}
DEFAULT_FILL = 0.9  # tuned: by default τ is this share of PG-EXTRA's largest step
# Tuned: an entry that tends to zero has no scale, so its error is measured against this share of
# the largest size that it has had.
VANISHED = 1e-3


def solve_consensus(
    problem: Problem,
    x0: Tensor,
    network: Network,
    method: str = "pg-extra",
    tol: float | None = None,
    max_iter: int = 10_000,
    steps: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise `Σᵢ fᵢ(x) + gᵢ(x)` over nodes that exchange values with their neighbours only.

    All nodes share the steps, and stop together. Gradients flow through the iterations.

    Args:
        problem: A `Problem(f, g)` whose batch axis is the node.
        x0: Each node's start, `(nodes, ...)`.
        network: The graph.
        method: "pg-extra", whose one step is "tau", or "pdhg", with "tau" and "sigma".
        tol: As in `solve`. With 0, exactly `max_iter` iterations run.
        max_iter: The most iterations to run.
        steps: Fixed steps by name, each one number.

    Returns:
        A result whose `x` `(nodes, ...)` is each node's estimate.

    Example:
        >>> data = torch.tensor([[1.0], [2.0], [6.0]])
        >>> result = solve_consensus(Problem(f=SquaredL2(data)), 0 * data, Network.ring(3))
        >>> result.x.round(decimals=2).flatten()
        tensor([3., 3., 3.])
    """
    check_choice("method", method, METHODS)
    with without_autocast(x0):
        nodes, chosen, given = Nodes(problem, x0, network), METHODS[method], dict(steps or {})
        if any(torch.as_tensor(value).numel() != 1 for value in given.values()):
            raise ValueError("all nodes share their steps, so each must be one number")
        if isinstance(chosen, PGExtra):
            if set(given) - {"tau"}:
                raise ValueError(f"pg-extra has the one step 'tau', got {list(given)}")
            tau = given.get("tau", DEFAULT_FILL * chosen.largest_tau(nodes.problem))
            given = chosen.with_sigma(constant(tau, x0).reshape(1))
        rate = plain_rate(nodes.problem, nodes.rate)
        fixed = completed(chosen, nodes.problem, given, nodes.instance.x, rate)
        return nodes.solve(chosen, fixed, check_tolerance(tol), check_count("max_iter", max_iter))


class Nodes:
    """A problem whose samples are the nodes of `network`, and the unit `rate` of their `1/τ`."""

    def __init__(self, problem: Problem, x0: Tensor, network: Network) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network must be a Network, got {type(network).__name__}")
        if not isinstance(x0, Tensor):
            raise TypeError(f"x0 must be one tensor (nodes, ...), got {type(x0).__name__}")
        self.instance = Instance(problem, x0)
        if problem.h is not None:
            raise ValueError("a consensus problem has f and g only; the network is its constraint")
        if len(x0) != network._local_nodes:
            raise ValueError(
                f"x0 needs {network._local_nodes} node(s) on its first axis, got {len(x0)}"
            )
        instance, terms = self.instance, self.instance.terms
        own = NetworkProblem(instance.x, instance.y, terms.f, terms.g, terms.h, terms.K, None)
        shared = torch.broadcast_tensors(
            own.Lf, natural_rate(own, instance.x, instance.y), instance.spoilt
        )
        Lf, self.rate, spoilt = network._largest(torch.stack(shared, 1)).unbind(1)
        instance.stated = None  # the terms lack the constraint of the network
        instance.spoilt = spoilt > 0  # every node's answer depends on all the data
        self.problem = own._replace(network=network, Lf=Lf, L=constant(network.spread, Lf)[None])

    def solve(self, method: ConsensusPDHG, steps: Steps, tol: float | None, count: int) -> Result:
        x = self.instance.x
        run = _NodesSolver(self.problem, method, x, steps, tol or default_tolerance(x.dtype))
        if tol == 0:
            run.advance(0, count)
            return self.instance.result(run.review(count, True))
        refuse_export()
        return self.instance.result(untraced(converge, run, count)[0])


class _NodesSolver(Solver):
    def __init__(
        self, problem: NetworkProblem, method: ConsensusPDHG, x: Tensor, steps: Steps, tol: float
    ) -> None:
        self.problem, self.method, self.steps, self.tol = problem, method, steps, tol
        self.iterate = Iterate({"x": x, "y": torch.zeros_like(x)})
        self.peaks = torch.stack([x.detach().abs(), torch.zeros_like(x.real)])

    def advance(self, done: int, count: int) -> None:
        job = Job(self.method, self.problem, self.iterate, [self.steps] * count)
        self.iterate = Eager().run(job)

    def review(self, done: int, is_last: bool) -> Answer:
        x, y = self.iterate.point
        with torch.no_grad():
            residual = self._residual().expand(len(x))
        return answer_at(x, y, residual, self.tol, done, self.steps)

    def _residual(self) -> Tensor:
        """Disagreement and stationarity of the worst entry, from what the last step exchanged."""
        p, state, (x, y) = self.problem, self.iterate.state, self.iterate.point
        tau, last_x = per_sample(self.steps["tau"], x), state["last_x"]
        subgradient = (last_x - x) / tau - p.descent(last_x, state["last_y"])
        errors = torch.stack([state["disagreement"] / p.L, p.descent(x, y) + subgradient]).abs()
        force = y.abs() + subgradient.abs() + p.descent(0 * x, 0 * x).abs()
        # An entry that ends at zero is measured against the step that its force could take.
        sizes = torch.stack([x.abs() + tau * force, force + x.abs() / tau])
        self.peaks = self.peaks.maximum(sizes)
        relative = ratio(errors, sizes.maximum(VANISHED * self.peaks))
        return p.network._largest(largest(relative.amax(0))[:, None])[0, 0]
