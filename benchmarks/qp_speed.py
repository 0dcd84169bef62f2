"""QPLayer beside qpth, ProxSuite and cvxpylayers: forward and backward, in float64.

python benchmarks/qp_speed.py [sparse] [isotonic] [dense] [--peers P ...] [--device D]

The device holds the problems of QPLayer and qpth. The other peers stay on the CPU.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from measure import memory, now, parser_for, seconds
from torch import Tensor

from torchpd.layers import QPLayer

# Batch, variables, inequalities, equalities, and whether the matrices are shared.
SIZES = [
    (64, 100, 50, 20, True),
    (32, 400, 200, 50, True),
    (64, 100, 50, 20, False),
    (1, 100, 50, 20, True),
]
Layer = Callable[[Tensor, Tensor, Tensor], Tensor]


class Matrices(NamedTuple):
    """For `min ½‖Rx‖² + qᵀx` with `P = RᵀR`, subject to `Gx ≤ h` and `Ex = b`."""

    R: Tensor
    P: Tensor
    G: Tensor
    E: Tensor


def ours(M: Matrices) -> Layer:
    layer, A = QPLayer(), torch.cat([M.G, M.E], -2)
    return lambda q, h, b: layer(
        M.P, q, A, torch.cat([torch.full_like(h, -torch.inf), b], 1), torch.cat([h, b], 1)
    )


def with_qpth(M: Matrices) -> Layer:
    from qpth.qp import QPFunction

    return lambda q, h, b: QPFunction(verbose=-1, check_Q_spd=False)(M.P, q, M.G, h, M.E, b)


def with_proxsuite(M: Matrices) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    layer = QPFunction(eps=1e-6, omp_parallel=True)
    return lambda q, h, b: layer(M.P, q, M.E, b, M.G, torch.full_like(h, -1e20), h)[0]


def with_cvxpylayers(M: Matrices, solver: str) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, shared = cp.Variable(M.P.shape[-1]), M.P.ndim == 2
    q, h, b = (cp.Parameter(matrix.shape[-2]) for matrix in (M.P, M.G, M.E))
    R, G, E = (m.numpy() if shared else cp.Parameter(m.shape[1:]) for m in (M.R, M.G, M.E))
    curvature = cp.quad_form(x, M.P.numpy(), True) if shared else cp.sum_squares(R @ x)
    problem = cp.Problem(cp.Minimize(curvature / 2 + q @ x), [G @ x <= h, E @ x == b])
    options = {"eps": 1e-6} if solver == "DIFFCP" else {}
    layer = CvxpyLayer(
        problem, [q, h, b, R, G, E][: 3 if shared else 6], [x], solver, solver_args=options
    )
    return lambda *vectors: layer(*vectors, *(() if shared else (M.R, M.G, M.E)))[0]


PEERS: dict[str, Callable[[Matrices], Layer]] = {
    "torchpd": ours,
    "qpth": with_qpth,
    "ProxSuite": with_proxsuite,
    "diffcp": functools.partial(with_cvxpylayers, solver="DIFFCP"),
    "Moreau": functools.partial(with_cvxpylayers, solver="MOREAU"),
}


def solved(layer: Layer, vectors: list[Tensor], probe: Tensor) -> tuple[Tensor, Tensor]:
    x = layer(*vectors)
    return x.detach(), torch.cat(torch.autograd.grad((x * probe).sum(), vectors), 1)


def dense(device: torch.device, peers: list[str]) -> None:
    for batch, n, inequalities, equalities, shared in SIZES:
        lead = () if shared else (batch,)
        root = torch.randn(*lead, n, n) / n**0.5
        P = root @ root.mT + 0.1 * torch.eye(n)
        G, E = torch.randn(*lead, inequalities, n), torch.randn(*lead, equalities, n)
        M, inside = Matrices(torch.linalg.cholesky(P).mT, P, G, E), torch.randn(batch, n, 1)
        h, b = (G @ inside)[..., 0] + torch.rand(batch, inequalities), (E @ inside)[..., 0]
        vectors = [vector.requires_grad_() for vector in (torch.randn(batch, n), h, b)]
        probe, answers, runs = torch.randn(batch, n), {}, {}

        def keep(name: str, *arguments: object, answers: dict = answers) -> None:
            answers[name] = solved(*arguments)

        for name in ("torchpd", *peers):
            where = device if name in ("torchpd", "qpth") else "cpu"
            placed = [vector.detach().to(where).requires_grad_() for vector in vectors]
            layer = PEERS[name](Matrices(*(matrix.to(where) for matrix in M)))
            runs[name] = functools.partial(keep, name, layer, placed, probe.to(where))
        slowest = {name: runs.pop(name) for name in {"diffcp"} & set(runs)}  # half a minute a call
        times = seconds(runs) | seconds(slowest, 1)
        print(f"batch {batch}, {n} variables, {'shared' if shared else 'per-sample'} matrices")
        answers = {name: [part.cpu() for part in answer] for name, answer in answers.items()}
        x, gradient = answers["torchpd"]
        for name, t in times.items():
            errors = (answers[name][1] - gradient).norm(dim=1) / gradient.norm(dim=1)
            print(
                f"  {name} | {t * 1e3:.1f} ms | {t / times['torchpd']:.1f}× ours | "
                f"x differs by {(answers[name][0] - x).abs().max():.0e} | "
                f"gradients by {errors.median():.0e} (median), {errors.max():.0e} (worst)",
                flush=True,
            )


def bands(rows: list[Tensor], columns: list[Tensor], values: list[float]) -> Tensor:
    entries = torch.cat([torch.full(r.shape, v) for r, v in zip(rows, values, strict=True)])
    index = torch.stack([torch.cat(rows), torch.cat(columns)])
    return torch.sparse_coo_tensor(index, entries, check_invariants=True)


def sparse(device: torch.device, n: int = 100_000) -> None:
    """Smoothing a signal under bounds on its values and its slopes."""
    i = torch.arange(n)
    P = bands([i, i[1:], i[:-1]], [i, i[:-1], i[1:]], [3.0, -1.0, -1.0])
    A = bands([i, n + i[:-1], n + i[:-1]], [i, i[:-1], i[1:]], [1.0, -1.0, 1.0])
    q, bound = (
        torch.randn(1, n, requires_grad=True),
        torch.full((1, 2 * n - 1), 0.5, requires_grad=True),
    )
    P, q, A, bound = (part.detach().to(device).requires_grad_() for part in (P, q, A, bound))
    start = now()
    result = QPLayer().solve(P, q, A, -bound, bound)
    result.x.square().sum().backward()
    print(
        f"{n} variables | converged {result.converged.item()} in {result.iterations.item()} | "
        f"{now() - start:.1f} s | process peak {memory('VmHWM'):.0f} MB"
    )


def isotonic(device: torch.device, n: int = 100_000) -> None:
    """Of a noisy ramp. The answer, and so its gradient, is a mean over each of SciPy's pools."""
    i, y, probe = torch.arange(n), torch.linspace(0, 1, n) + torch.randn(n), torch.randn(n)
    P, A = bands([i], [i], [1.0]), bands([i[:-1]] * 2, [i[:-1], i[1:]], [-1.0, 1.0])
    given, start = y[None].to(device).requires_grad_(), now()
    result = QPLayer().solve(P.to(device), -given, A.to(device), 0, None)
    (gradient,) = torch.autograd.grad(result.x, given, probe[None].to(device))
    taken, pools = now() - start, scipy.optimize.isotonic_regression(y.numpy())
    means = np.add.reduceat(probe.numpy(), pools.blocks[:-1]) / pools.weights
    expected = pools.x, means.repeat(np.diff(pools.blocks))
    x_error, gradient_error = (
        np.abs(ours[0].numpy(force=True) - exact).max()
        for ours, exact in zip((result.x, gradient), expected, strict=True)
    )
    print(
        f"isotonic, {n} points | converged {result.converged.item()} in {result.iterations.item()}"
        f" | {taken:.1f} s | x off by {x_error:.0e} | gradient by {gradient_error:.0e}"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", module="qpth|diffcp|cvxpy|moreau")
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS)[1:], default=list(PEERS)[1:])
    arguments = parser.parse_args()
    # Sparse first, while the peak is its own.
    parts = {"sparse": sparse, "isotonic": isotonic}
    parts["dense"] = functools.partial(dense, peers=arguments.peers)
    for part in arguments.parts or parts:
        parts[part](arguments.device)
