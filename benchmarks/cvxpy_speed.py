"""CvxpySolver beside cvxpylayers' own solvers: forward and backward at batch 64, in float64.

python benchmarks/cvxpy_speed.py [PROBLEM ...] [--device D]

The device holds the problems of CvxpySolver. The peers stay on the CPU.
"""

import functools
import statistics
import warnings
from collections import defaultdict

import numpy as np
import torch
from cvxpy_problems import CASES, slopes
from measure import parser_for, seconds

from torchpd.layers import CvxpySolver

BATCH, COMPARED = 64, 4


def both_ways(layer, inputs):
    torch.autograd.grad(layer(*inputs)[0].square().sum(), inputs)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("problems", nargs="*", help=", ".join(CASES))
    parser.add_argument("--peers", nargs="*", default=["DIFFCP", "MOREAU"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="diffcp|cvxpy|moreau")
    ratios = defaultdict(list)
    for name in arguments.problems or CASES:
        torch.manual_seed(0)
        case = CASES[name](np.random.default_rng(0), BATCH)
        layer, inputs = case.layer(CvxpySolver()), case.inputs(arguments.device)
        x = layer(*inputs)[0].detach().cpu()
        off = max((x[i] - case.reference(i)).abs().max() for i in range(COMPARED))
        found, expected = slopes(layer, inputs)
        runs = {"ours": functools.partial(both_ways, layer, inputs)}
        for peer in arguments.peers:
            try:
                both_ways(theirs := case.layer(peer), [value[:1] for value in case.inputs()])
            except Exception as error:  # Moreau raises this very class
                print(f"{name} | {peer} fails: {error}")
            else:
                runs[peer] = functools.partial(both_ways, theirs, case.inputs())
        times = seconds(runs, arguments.rounds)
        line = f"{name} | x off by {off:.0e}"
        line += f" | slopes by {(found - expected).norm() / expected.norm():.0e}"
        line += f" | {times['ours'] * 1e3:.0f} ms"
        for peer in list(runs)[1:]:
            ratios[peer].append(times[peer] / times["ours"])
            line += f" | {peer} {times[peer] * 1e3:.0f} ms, {ratios[peer][-1]:.1f}×"
        print(line, flush=True)
    for peer, values in ratios.items():
        mean = statistics.geometric_mean(values)
        print(f"{peer} | {mean:.2f}× ours, in the geometric mean of {len(values)} problems")


if __name__ == "__main__":
    main()
