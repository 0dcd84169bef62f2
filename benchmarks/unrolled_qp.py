"""`UnrolledQP` on the problems of `qp_in_a_loop.py`: its error after training, and its time.

python benchmarks/unrolled_qp.py [--iterations 30] [--steps 300]

The error is `‖x − x*‖/‖x*‖`, on 200 samples that it did not train on.
"""

import functools
import time
from collections.abc import Callable

import torch
from measure import parser_for
from qp_in_a_loop import DC3, Control, milliseconds, report
from torch import Tensor

from torchpd.layers import QPLayer, UnrolledQP


def compare(
    name: str, P: Tensor, A: Tensor, equalities: int, draw: Callable[[int], tuple], *lengths: int
) -> None:
    (iterations, steps), exact, test = lengths, QPLayer().prepare(P, A), draw(200)
    layer = UnrolledQP(P, A, iterations, equalities=range(equalities))

    def errors(data: tuple) -> Tensor:
        solution = exact(*data)
        return (layer(*data) - solution).norm(dim=1) / solution.norm(dim=1)

    before, start = errors(test).mean().item(), time.process_time()
    optimiser = torch.optim.Adam(layer.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.1, total_steps=steps)
    for _ in range(steps):
        optimiser.zero_grad()
        errors(draw(32)).mean().log().backward()
        optimiser.step()
        schedule.step()
    taken = time.process_time() - start
    with torch.no_grad():
        after, miss = errors(test), (layer(*test) @ A.T - test[1])[:, :equalities].abs().max()
        print(
            f"{name} | mean error {before:.1e} untrained, {after.mean():.1e} after {taken:.0f} s | "
            f"worst {after.max():.1e} | equalities off by {miss:.0e}"
        )
        layers = {
            "UnrolledQP": layer,
            "QPLayer": lambda q, *bounds: QPLayer()(P, q, A, *bounds),
            "prepared": exact,
        }
        runs = {name: functools.partial(it, *test) for name, it in layers.items()}
        report("  batch 200", milliseconds(runs, 3))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    parser = parser_for(__doc__)
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument("--steps", type=int, default=300)
    arguments = parser.parse_args()
    lengths, plant, dc3 = (arguments.iterations, arguments.steps), Control(20), DC3.drawn()

    def states(batch: int) -> tuple:
        return plant.data(torch.randn(batch, 8))

    def right_sides(batch: int) -> tuple:
        return dc3.p.expand(batch, -1), *dc3.bounds(2 * torch.rand(batch, 50) - 1)

    compare("control, horizon 20", plant.P, plant.A, plant.equalities, states, *lengths)
    compare("DC3", dc3.Q.diag(), dc3.rows, 50, right_sides, *lengths)
