"""QPLayer and `solve` beside OSQP, on the Maros–Mészáros QPs and the Netlib LPs.

python benchmarks/real_programs.py MAROS_FOLDER NETLIB_FOLDER [--device D]
"""

import csv
import functools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import osqp
import scipy.io
import scipy.sparse as sp
import torch
from measure import now, parser_for

from torchpd import Problem, Status, solve
from torchpd.functions import Box, Linear, Quadratic
from torchpd.layers import QPLayer

ACCURACY, ITERATIONS = 1e-4, 20_000


class Case(NamedTuple):
    group: str
    name: str
    P: Any
    q: Any
    A: Any
    lower: Any
    upper: Any
    optimum: float | None
    constant: float = 0.0


def quadratic_programs(folder: Path) -> Iterator[Case]:
    """With sparse matrices."""
    with (folder / "optimal_values.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    for path in sorted(folder.glob("*.mat")):
        data = scipy.io.loadmat(path)
        q, lower, upper, r = (data[key].astype(float).ravel() for key in "qlur")
        lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
        P, A = (data[key].astype(float) for key in "PA")
        yield Case("QP", path.stem, P, q, A, lower, upper, optima[path.stem], r[0])


def cases(maros: Path, netlib: Path) -> Iterator[Case]:
    for case in quadratic_programs(maros):
        yield case._replace(P=case.P.toarray(), A=case.A.toarray())
    for path in sorted(netlib.glob("*/*.npz")):
        data, feasible = np.load(path), path.parent.name == "feasible"
        A = np.vstack([data["A_ub"], data["A_eq"], np.eye(len(data["c"]))])
        lower = np.r_[np.full_like(data["b_ub"], -np.inf), data["b_eq"], data["bounds"][:, 0]]
        upper = np.r_[data["b_ub"], data["b_eq"], data["bounds"][:, 1]]
        optimum = float(data["obj"]) if feasible else None
        yield Case(f"{path.parent.name} LP", path.stem, None, data["c"], A, lower, upper, optimum)


def as_tensor(matrix: Any, device: Any) -> torch.Tensor:
    if not sp.issparse(matrix):
        return torch.tensor(matrix, device=device)
    matrix = matrix.tocoo()
    index = np.stack([matrix.row, matrix.col])
    return torch.sparse_coo_tensor(
        index, matrix.data, matrix.shape, device=device, check_invariants=True
    )


def ours(case: Case, as_layer: bool = True, device: Any = None) -> tuple[Any, str, int]:
    P, A = (None if M is None else as_tensor(M, device) for M in (case.P, case.A))
    q, lower, upper = (
        torch.tensor(v, device=device)[None] for v in (case.q, case.lower, case.upper)
    )
    if as_layer:
        result = QPLayer(max_iter=ITERATIONS).solve(P, q, A, lower, upper)
    else:
        f = Linear(q) if P is None else Quadratic(P, q)
        result = solve(Problem(f=f, h=Box(lower, upper), K=A), torch.zeros_like(q))
    return result.x[0].numpy(force=True), Status(int(result.status)).name, int(result.iterations)


def with_osqp(case: Case, **limits: float) -> tuple[Any, str, int]:
    solver, n = osqp.OSQP(), len(case.q)
    P = sp.csc_matrix((n, n) if case.P is None else sp.triu(case.P))
    settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": ITERATIONS, "polishing": True}
    settings |= limits
    try:
        solver.setup(
            P, case.q, sp.csc_matrix(case.A), case.lower, case.upper, verbose=False, **settings
        )
    except osqp.OSQPException:
        return np.zeros(n), "REFUSED", 0
    result = solver.solve(raise_error=False)
    names = {
        "solved": "CONVERGED",
        "primal infeasible": "INFEASIBLE",
        "dual infeasible": "UNBOUNDED",
    }
    return result.x, names.get(result.info.status, "MAX_ITER"), result.info.iter


def error_of(case: Case, x: Any) -> float:
    """The larger of the relative errors in the objective and in feasibility."""
    image = case.A @ x
    violation = np.abs(image - np.clip(image, case.lower, case.upper)).max()
    value = case.q @ x + case.constant + (0 if case.P is None else x @ (case.P @ x) / 2)
    optimum = case.optimum or 0.0
    return max(abs(value - optimum) / max(1, abs(optimum)), violation / max(1, np.abs(image).max()))


def verdict(case: Case, x: Any, status: str) -> str:
    if case.optimum is None:
        return {"INFEASIBLE": "right", "MAX_ITER": "undecided"}.get(status, "wrong")
    if status == "CONVERGED":
        return "right" if error_of(case, x) <= ACCURACY else "wrong"
    if status in ("MAX_ITER", "REFUSED"):
        return "accurate, undecided" if error_of(case, x) <= ACCURACY else "undecided"
    return "wrong"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("maros", type=Path)
    parser.add_argument("netlib", type=Path)
    arguments = parser.parse_args()
    counts: Counter[tuple[str, str, str]] = Counter()
    seconds: Counter[str] = Counter()
    layer = functools.partial(ours, device=arguments.device)
    solvers = {
        "QPLayer": layer,
        "solve": functools.partial(layer, as_layer=False),
        "OSQP": with_osqp,
    }
    for case in cases(arguments.maros, arguments.netlib):
        line = f"{case.name:10}"
        for name, solver in solvers.items():
            start = now()
            x, status, iterations = solver(case)
            seconds[name] += now() - start  # type: ignore[assignment]
            counts[case.group, name, verdict(case, x, status)] += 1
            line += f"  {name} {status:10} {iterations:6} {verdict(case, x, status):20}"
        print(line, flush=True)
    for key, count in sorted(counts.items()):
        print(*key, count, sep=" | ")
    print({name: f"{total:.1f} s" for name, total in seconds.items()})


if __name__ == "__main__":
    main()
