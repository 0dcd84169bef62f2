"""Programs on which a first-order solver tends to stall.

python benchmarks/hard_programs.py power_flow pglib_opf_case118_ieee.m
python benchmarks/hard_programs.py control
python benchmarks/hard_programs.py portfolio
python benchmarks/hard_programs.py sdplib SDPLIB_FOLDER

Times are CPU times of the process on one thread, so that other jobs disturb them little.
"""

import csv
import functools
import re
import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from cvxpy_problems import Case, minimise, slopes
from measure import parser_for
from qp_in_a_loop import Control, milliseconds, report
from torch import Tensor

from torchpd import Problem, Status, solve
from torchpd.functions import Linear, ProductCone, Shifted
from torchpd.layers import CvxpySolver, QPLayer

BATCH = 32


class Grid:
    """The DC power flow of a MATPOWER case, per unit and as PowerModels states it.

    The variables are the generators' outputs and the buses' angles. The first rows balance the
    buses, so their duals are the prices.
    """

    def __init__(self, path: Path) -> None:
        text = re.sub("%.*", "", path.read_text())
        base = float(re.findall(r"baseMVA = (.*);", text)[0])
        bus, gen, costs, branch = (
            torch.from_numpy(np.loadtxt(table.replace(";", "").splitlines()))
            for name in ("bus", "gen", "gencost", "branch")
            for table in re.findall(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)
        )
        at, start, end = (1.0 * (v[:, None] == bus[:, 0]) for v in (gen[:, 0], *branch.T[:2]))
        across, (r, x) = start - end, branch.T[2:4]
        flows = (x / (r * r + x * x))[:, None] * across
        balance = torch.cat([at.T, -across.T @ flows], 1)
        of_angles = torch.cat([flows, across, 1.0 * (bus[None, :, 1] == 3)])
        self.A = torch.cat([balance, torch.block_diag(torch.eye(len(gen)), of_angles)])
        rating, angles, zero = branch[:, 5] / base, branch[:, 11:13].deg2rad(), torch.zeros(1)
        self.lower = torch.cat([gen[:, 9] / base, -rating, angles[:, 0], zero])
        self.upper = torch.cat([gen[:, 8] / base, rating, angles[:, 1], zero])
        self.q = torch.cat([base * costs[:, 5], torch.zeros(len(bus))])
        self.demand = (bus[:, 2] + bus[:, 4]) / base
        # The case's costs are linear. With these, a marginal cost doubles at full output.
        curvature = (self.q[: len(gen)] / self.upper[: len(gen)]).nan_to_num()
        self.P = torch.cat([curvature, torch.zeros(len(bus))]).diag()

    def bounds(self, demand: Tensor) -> list[Tensor]:
        return [torch.cat([demand, b.expand(len(demand), -1)], 1) for b in (self.lower, self.upper)]


def power_flow(path: Path) -> None:
    """The loss is on the prices and the dispatch, and its gradient goes to the demands."""
    grid, layer = Grid(path), QPLayer()
    x = layer(None, grid.q[None], grid.A, *grid.bounds(grid.demand[None]))
    print(f"linear costs | optimum {x[0] @ grid.q:.5g}")

    def losses(P: Tensor, A: Tensor, demand: Tensor) -> Tensor:
        result = layer.solve(P, grid.q[None], A, *grid.bounds(demand))
        assert result.converged.all()
        prices = result.dual[:, : len(grid.demand)] / grid.q.max()
        return prices.square().sum(1) + result.x.square().sum(1)

    demand = grid.demand * (0.7 + 0.5 * torch.rand(BATCH, len(grid.demand)))
    move = grid.demand * torch.randn_like(demand)
    for layout, stored in (("dense", Tensor.to_dense), ("sparse", Tensor.to_sparse)):
        forward = functools.partial(losses, stored(grid.P), stored(grid.A))
        loss = forward(demand.requires_grad_()).sum()
        backward = functools.partial(torch.autograd.grad, loss, demand, retain_graph=True)
        found = (backward()[0] * move).sum(1)
        expected = (forward(demand + 1e-6 * move) - forward(demand - 1e-6 * move)) / 2e-6
        runs = {"forward": functools.partial(forward, demand), "backward": backward}
        title = f"{layout}, slopes off by {(found - expected).norm() / expected.norm():.0e}"
        report(title, milliseconds(runs, 3))


def control() -> None:
    """One QP of 220 variables from a cold start, with dense and with sparse matrices."""
    plant, layer = Control(20), QPLayer()
    for batch in (1, BATCH):
        q, lower, upper = plant.data(torch.randn(batch, 8))
        runs = {
            layout: functools.partial(
                layer.solve, stored(plant.P), q, stored(plant.A), lower, upper
            )
            for layout, stored in (("dense", Tensor.to_dense), ("sparse", Tensor.to_sparse))
        }
        counts = " and ".join(f"{run().iterations.double().mean():.0f}" for run in runs.values())
        report(f"batch {batch}, {counts} iterations", milliseconds(runs))


def portfolio_of(assets: int, factors: int | None, batch: int) -> Case:
    """The best return at a given risk. The covariance is a sample's, or else has `factors`."""
    rng = np.random.default_rng(0)
    x, returns = cp.Variable(assets), cp.Parameter(assets)
    root = np.vstack([rng.normal(size=(factors or 10, assets)), np.diag(rng.uniform(1, 3, assets))])
    if factors is None:
        history = rng.normal(size=(2 * assets, len(root))) @ root
        root = np.linalg.cholesky(np.cov(history.T)).T
    root = root / 20
    risk = cp.norm(root @ x) <= 1.5 * np.linalg.norm(root.mean(1))
    problem = minimise(-returns @ x, risk, cp.sum(x) == 1, x >= 0)
    return Case(problem, x, {returns: rng.normal(0.05, 0.05, (batch, assets))})


def portfolio() -> None:
    """Forward and backward, each with its default settings."""

    def both_ways(layer: torch.nn.Module, inputs: list[Tensor]) -> None:
        torch.autograd.grad(layer(*inputs)[0].square().sum(), inputs)

    for name, factors in (("a full covariance", None), ("20 factors", 20)):
        case = portfolio_of(200, factors, BATCH)
        layers = {"CvxpySolver": case.layer(CvxpySolver()), "diffcp": case.layer()}
        ours, theirs = (
            (layer(*case.inputs())[0][0].detach() - case.reference(0)).abs().max()
            for layer in layers.values()
        )
        found, expected = slopes(layers["CvxpySolver"], case.inputs(), 1e-7)
        title = f"{name}, x off by {ours:.0e} and {theirs:.0e}"
        title += f", our slopes by {(found - expected).norm() / expected.norm():.0e}"
        runs = {key: functools.partial(both_ways, it, case.inputs()) for key, it in layers.items()}
        report(title, milliseconds(runs, 3))


def semidefinite_program(path: Path) -> tuple[Problem, Tensor]:
    """From SDPA's sparse format: `min cᵀx` with `ΣxᵢFᵢ − F₀` semidefinite. Also `c`."""
    lines = [line for line in path.read_text().splitlines() if line[:1] not in '"*']
    sides, c = (np.array(re.sub("[,{}()]", " ", line).split(), float) for line in lines[2:4])
    sides, entries = sides.astype(int), np.loadtxt(lines[4:])
    (matrix, block, *places), values = entries[:, :4].T.astype(int) - 1, entries[:, 4]
    column, row = np.sort(places, 0)
    starts = np.r_[0, np.cumsum(sides * (sides + 1) // 2)]
    rows = starts[block] + column * sides[block] - column * (column + 1) // 2 + row
    F = np.zeros((starts[-1], len(c) + 1))
    F[rows, matrix] = values * np.where(row == column, 1, 2**0.5)
    F, c = torch.from_numpy(F), torch.from_numpy(c)
    h = Shifted(ProductCone(semidefinite=sides.tolist()), F[None, :, -1])
    return Problem(f=Linear(c[None]), h=h, K=F[:, :-1].to_sparse()), c


def sdplib(folder: Path) -> None:
    with (folder / "optimal_values.csv").open() as file:
        optima = {row["name"]: row["optimum"] for row in csv.DictReader(file)}
    for name, optimum in optima.items():
        problem, c = semidefinite_program(folder / f"{name}.dat-s")
        start = time.process_time()
        result = solve(problem, 0 * c[None], tol=1e-6, max_iter=20_000, time_limit=20)
        taken, status = time.process_time() - start, Status(int(result.status)).name
        if "infeasible" not in optimum:
            optimum = f"off by {abs(result.x[0] @ c / float(optimum) - 1):.0e}"
        print(
            f"{name} | {status} | {optimum} | residual {result.residual.item():.0e} | {taken:.2f} s"
            f" | {int(result.iterations)} iterations" + " | Clarabel" * int(result.fallback),
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="diffcp|cvxpy")
    parts = {part.__name__: part for part in (power_flow, control, portfolio, sdplib)}
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path, nargs="*")
    arguments = parser.parse_args()
    parts[arguments.part](*arguments.data)
