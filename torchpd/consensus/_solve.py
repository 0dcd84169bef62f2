"""Runs a decentralised method on the one solver loop."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpd._batch import constant, norm, per_sample, ratio
from torchpd._checks import check_choice, check_count
from torchpd._context import untraced, without_autocast
from torchpd._instance import Instance
from torchpd._loop import Run, State, Steps, converge, default_tolerance, iterate, status_of
from torchpd._problem import Problem
from torchpd._result import Result, Status
from torchpd._solve import check_tolerance
from torchpd.consensus._methods import ConsensusPDHG, NetworkProblem, PGExtra
from torchpd.consensus._network import Network
from torchpd.methods._steps import completed

METHODS = {method.name: method() for method in (PGExtra, ConsensusPDHG)}
DEFAULT_FILL = 0.9  # of PG-EXTRA's largest step


def solve_consensus(
    problem: Problem,
    x0: Tensor,
    network: Network,
    method: str = "pg-extra",
    tol: float | None = None,
    max_iter: int = 10_000,
    steps: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise `Σᵢ fᵢ(x) + gᵢ(x)`, where the batch of `Problem(f, g)` and of `x0` is the node.

    `method` is "pg-extra", whose one step is "tau", or "pdhg", with "tau" and "sigma". All nodes
    share the steps, and stop together. `tol=0` runs exactly `max_iter` iterations. Gradients flow
    through the iterations.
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
        fixed = completed(chosen, nodes.problem, given, nodes.instance.x)
        return nodes.solve(chosen, fixed, check_tolerance(tol), check_count("max_iter", max_iter))


class Nodes:
    """A problem whose samples are the nodes of `network`."""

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
        bound = self.instance.problem
        shared = torch.stack(torch.broadcast_tensors(bound.Lf, self.instance.spoilt), 1)
        Lf, spoilt = network._largest(shared).unbind(1)
        self.spoilt = spoilt > 0  # every node's answer depends on all the data
        self.problem = object.__new__(NetworkProblem)._replace(
            **vars(bound) | {"network": network, "Lf": Lf, "L": constant(network.spread, Lf)[None]}
        )

    def solve(self, method: ConsensusPDHG, steps: Steps, tol: float | None, count: int) -> Result:
        x = self.instance.x
        run = _NodesRun(self.problem, method, x, steps, tol or default_tolerance(x.dtype))
        if tol == 0:
            run.advance(0, count)
            answer = run.review(count)
            answer["iterations"] = torch.full_like(answer["status"], count)
        else:
            answer = untraced(converge, run, count).answer
        x, y = (self.instance.primal(torch.where(self.spoilt, torch.nan, answer[k])) for k in "xy")
        return Result(
            x=x,
            dual=y,
            status=torch.where(self.spoilt, int(Status.NONFINITE), answer["status"]),
            iterations=answer["iterations"],
            residual=torch.where(self.spoilt, torch.nan, answer["residual"]),
            steps={name: value.expand(len(x)) for name, value in steps.items()},
        )


class _NodesRun(Run):
    def __init__(
        self, problem: NetworkProblem, method: ConsensusPDHG, x: Tensor, steps: Steps, tol: float
    ) -> None:
        self.problem, self.method, self.steps, self.tol = problem, method, steps, tol
        self.state = {"x": x, "y": torch.zeros_like(x)}
        self.peaks = problem.L.new_zeros(2)

    def advance(self, done: int, count: int) -> None:
        def step(state: State, steps: Steps) -> State:
            return self.method.step(self.problem, state, steps)

        self.state = iterate(step, self.state, [self.steps] * count)

    def review(self, done: int) -> State:
        with torch.no_grad():
            residual = self._residual().expand(len(self.state["x"]))
        answer = {"x": self.state["x"], "y": self.state["y"], "residual": residual}
        return answer | {"status": status_of(residual, self.tol)}

    def _residual(self) -> Tensor:
        """Disagreement and stationarity at the worst node, from what the last step exchanged."""
        p, state = self.problem, self.state
        x, y, last_x = state["x"], state["y"], state["last_x"]
        tau = per_sample(self.steps["tau"], x)
        subgradient = (last_x - x) / tau - p.descent(last_x, state["last_y"])
        errors = state["disagreement"] / p.L, p.descent(x, y) + subgradient
        force = norm(y).maximum(norm(subgradient)).maximum(norm(p.descent(0 * x, 0 * x)))
        sizes = torch.stack([*map(norm, errors), norm(x), force], 1)
        errors_and_scales = p.network._largest(sizes)[0]
        self.peaks = self.peaks.maximum(errors_and_scales[2:])
        scales = errors_and_scales[2:].maximum(1e-3 * self.peaks)
        return ratio(errors_and_scales[:2], scales).amax()
