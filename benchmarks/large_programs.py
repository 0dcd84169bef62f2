"""QPLayer beside PIQP and OSQP on large sparse QPs, in seconds of one core.

python benchmarks/large_programs.py MAROS_FOLDER [NAME ...] [--solvers S ...] [--device D]
"""

import functools
import signal
import statistics
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import piqp
import torch
from measure import parser_for
from real_programs import Case, error_of, ours, quadratic_programs, verdict, with_osqp

from torchpd.layers import QPLayer

LIMIT = 10.0  # seconds


def within_limit(case: Case, device: torch.device) -> tuple[Any, str, int]:
    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, LIMIT)
    try:
        return ours(case, device=device)
    except TimeoutError:
        return np.zeros_like(case.q), "MAX_ITER", 0
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def with_piqp(case: Case) -> tuple[Any, str, int]:
    """The last rows of `A` bound the variables."""
    n, solver = len(case.q), piqp.SparseSolver()
    A, lower, upper = case.A.tocsr()[:-n], case.lower[:-n], case.upper[:-n]
    equal = lower == upper
    rows = A[equal].tocsc(), lower[equal], A[~equal].tocsc(), lower[~equal], upper[~equal]
    solver.setup(case.P.tocsc(), case.q, *rows, case.lower[-n:], case.upper[-n:])
    status = "CONVERGED" if solver.solve() == piqp.PIQP_SOLVED else "MAX_ITER"
    return solver.result.x, status, solver.result.info.iter


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("maros", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--solvers", nargs="+", default=["QPLayer", "PIQP", "OSQP"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    solvers = {
        "QPLayer": functools.partial(within_limit, device=arguments.device),
        "PIQP": with_piqp,
        "OSQP": functools.partial(with_osqp, time_limit=LIMIT),
    }
    QPLayer()(torch.eye(1), torch.ones(1, 1), torch.eye(1), 0, 1)  # compiles the kernels
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    times = defaultdict(list)
    for case in quadratic_programs(arguments.maros):
        if arguments.names and case.name not in arguments.names:
            continue
        line = f"{case.name:9} {len(case.q):6}"
        for name in arguments.solvers:
            start = time.process_time()
            x, status, iterations = solvers[name](case)
            times[name].append(seconds := min(time.process_time() - start, LIMIT))
            counts[name][found := verdict(case, x, status) if seconds < LIMIT else "too slow"] += 1
            line += f" | {name} {seconds:5.2f} s {iterations:5} {error_of(case, x):.0e} {found:9}"
        print(line, flush=True)
    for name, seconds in times.items():
        median, total = statistics.median(seconds), sum(seconds)
        print(name, dict(counts[name]), f"median {median:.2f} s", f"{total:.0f} s", sep=" | ")


if __name__ == "__main__":
    main()
