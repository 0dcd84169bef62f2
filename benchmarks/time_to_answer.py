"""Time and operator applications until the error from the minimiser is 1e-2 and 1e-3.

Every solver uses the same operators and starts from the back-projection, filtered for CT. Times are
CPU seconds on one thread, or wall time on another device. What depends on the geometry alone is
known beforehand, to all of them.
"""

import argparse
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch.nn.functional as F
from inverse_problems import CASES, TEST_IMAGE, TRAINING_IMAGES, Case, ct
from measure import now, parser_for
from torch import Tensor

from torchpd import Problem, solve
from torchpd.functions import L1, SquaredL2
from torchpd.layers import TVLayer
from torchpd.layers._measurements import Measurements
from torchpd.methods import GAFBA
from torchpd.operators import Gradient, LinearMap

ERRORS = 1e-2, 1e-3
# The time of a run that is longer than both of these is scaled up from a shorter one.
TIMED_ITERATIONS, TIMED_SECONDS = 60, 2.0
ROUNDS, TRAINING_SIDE = 3, 96
LAYERS: dict[str, tuple[str, dict[str, Any]]] = {
    "default": ("TVLayer", {}),
    "compiled": ('backend="compile"', {"backend": "compile"}),
    "trained": ("TVLayer, trained", {}),
    "gafba": ("G-AFBA(1/3, 1/2)", {"method": GAFBA(1 / 3, 1 / 2)}),
    "identity": ('metric="identity"', {"metric": "identity"}),
}
Iterates = Iterator[Tensor]
device, clock = torch.device("cpu"), time.process_time  # as `--device` sets them


class Row(NamedTuple):
    """`run(n)` does `n` iterations, which apply `A` or its adjoint `setup + each·n` times."""

    name: str
    counts: list[float]
    run: Callable[[int], object]
    setup: int = 0
    each: int = 2


def seconds_of(run: Callable[[], object]) -> float:
    start = clock()
    run()
    return clock() - start


def counts(iterates: Iterates, answer: Tensor, most: int) -> list[float]:
    """The iterations to each error. Beyond `most` it is `most` times the factor that is left."""
    found: list[float] = []
    for k, x in enumerate(itertools.islice(iterates, most), 1):
        error = float((x - answer).norm() / answer.norm())
        found += [k for bound in ERRORS[len(found) :] if error < bound]
        if len(found) == len(ERRORS):
            break
    return found + [most * error / bound for bound in ERRORS[len(found) :]]


def report(rows: list[Row], most: int) -> None:
    """The solvers take turns, so that a busy machine slows them alike."""
    longest = [
        max(TIMED_ITERATIONS, int(5 * TIMED_SECONDS / seconds_of(functools.partial(row.run, 5))))
        for row in rows
    ]
    least = {(i, min(int(n), longest[i])): math.inf for i, r in enumerate(rows) for n in r.counts}
    for _, (i, n) in itertools.product(range(ROUNDS), list(least)):
        least[i, n] = min(least[i, n], seconds_of(functools.partial(rows[i].run, n)))
    for i, row in enumerate(rows):
        cells = []
        for count in row.counts:
            n, sign = min(int(count), most), ">" if count > most else ""
            timed = min(int(count), longest[i])
            applications, seconds = row.setup + row.each * n, least[i, timed] * n / timed
            cells.append(f"{sign}{n:5} it {sign}{applications:5} ops {sign}{seconds:8.4f} s")
        print(f"  {row.name:24}", "   ".join(cells), flush=True)


def nth(iterates: Callable[[], Iterates], n: int) -> Tensor:
    return next(itertools.islice(iterates(), n - 1, None))


def layer_iterates(layer: TVLayer, case: Case) -> Iterates:
    instance, plan = layer._planned(*layer._inputs(case.y, case.A, None, None, None))
    state = plan.method.init(plan.problem, *plan.start, plan.schedule[0])
    while True:
        state = plan.method.step(plan.problem, state, plan.schedule[0])
        yield instance.primal(state["x"])


def layer_row(name: str, layer: TVLayer, case: Case, found: list[float]) -> Row:
    def run(n: int) -> Tensor:
        return layer(case.y, case.A, iterations=n)

    def applications(n: int) -> int:
        is_wrapped = any(type(part) is LinearMap for part in case.A._parts())
        kind = LinearMap if is_wrapped else type(case.A)  # wrappers nest, and would count twice
        backend, layer.backend = layer.backend, "eager"
        with (
            mock.patch.object(kind, "__call__", autospec=True, side_effect=kind.__call__) as there,
            mock.patch.object(kind, "adjoint", autospec=True, side_effect=kind.adjoint) as back,
        ):
            run(n)
        layer.backend = backend
        return int(there.call_count + back.call_count)

    one = applications(1)
    each = applications(2) - one
    return Row(name, found, run, one - each, each)


class Textbook:
    """PDHG with the data in the dual (Chambolle and Pock; Sidky, Jørgensen and Pan).

    `steps` are the dual steps of the data and of TV, in natural units, and `τ` is as long as they
    allow.
    """

    def __init__(self, case: Case) -> None:
        given = Measurements(case.y, case.A, None)
        self.case, self.A, self.L = case, given.finite_operator, float(given.norm) ** 2
        self.peak, self.is_poisson = float(given.peak), "data" in case.options

    def start(self) -> Tensor:
        x = self.A.approximate_inverse(self.case.y)
        return self.A.adjoint(self.case.y) / self.L if x is None else x

    def steps(self, steps: tuple[float, float]) -> tuple[float, float, float]:
        first = steps[0] / (self.peak if self.is_poisson else 1)
        second = steps[1] * self.case.weight / self.peak
        return 0.99 / (first * self.L + 4 * (self.case.truth.ndim - 2) * second), first, second

    def data_prox(self, v: Tensor, step: float) -> Tensor:
        if self.is_poisson:
            return (1 + v - ((v - 1).square() + 4 * step * self.case.y).sqrt()) / 2
        return v.sub_(self.case.y, alpha=step).div_(1 + step)

    def projected(self, p: Tensor) -> Tensor:
        squares = p.real.square() + p.imag.square() if p.is_complex() else p.square()
        return p * (self.case.weight * squares.sum(2, keepdim=True).rsqrt()).clamp(max=1)

    def iterates(self, steps: tuple[float, float]) -> Iterates:
        A, D, (tau, first, second) = self.A, Gradient(), self.steps(steps)
        ahead = x = self.start()
        q, p = torch.zeros_like(self.case.y), torch.zeros_like(D(x))
        while True:
            q = self.data_prox(q.add(A(ahead), alpha=first), first)
            p = self.projected(p.add(D(ahead), alpha=second))
            new = x.sub(A.adjoint(q) + D.adjoint(p), alpha=tau)
            new = new.relu() if self.is_poisson else new
            ahead, x = 2 * new - x, new
            yield x

    def in_deepinv(self, steps: tuple[float, float], n: int) -> Tensor:
        """The same iterates from `PDCP`, which takes one tensor and one step for the dual."""
        import deepinv

        A, D, (tau, first, second) = self.A, Gradient(), self.steps(steps)
        x, y, gain, outer = self.start(), self.case.y, math.sqrt(second / first), self
        shape = D(x).shape

        def parts(u: Tensor) -> tuple[Tensor, Tensor]:
            return u[:, : y.numel()].view(y.shape), gain * u[:, y.numel() :].view(shape)

        def joined(q: Tensor, p: Tensor) -> Tensor:
            return torch.cat([q.flatten(1), p.flatten(1)], 1)

        def adjoint(u: Tensor) -> Tensor:
            q, p = parts(u)
            return A.adjoint(q) + D.adjoint(p)

        class Fit(deepinv.optim.DataFidelity):
            def prox_conjugate(self, u: Tensor, *_: Any, gamma: float) -> Tensor:
                q, p = parts(u)
                return joined(outer.data_prox(q, gamma), outer.projected(p) / gain)

        class Bounds(deepinv.optim.Prior):
            def prox(self, x: Tensor, *_: Any, **__: Any) -> Tensor:
                return x.relu() if outer.is_poisson else x

        model = deepinv.optim.PDCP(
            lambda x: joined(A(x), D(gain * x)),
            adjoint,
            Fit(),
            Bounds(),
            stepsize=tau,
            stepsize_dual=first,
            max_iter=n,
            custom_init=lambda *_: {"est": (x, x, x.new_zeros(1, y.numel() + shape.numel()))},
        )
        result: Tensor = model(y, deepinv.physics.LinearPhysics())
        return result


def tuned(cost: Callable[[Any, int], float], start: tuple[float, ...], most: int) -> Any:
    """Doubles or halves one step at a time, while the `cost` on this very problem falls."""
    seen = {start: cost(start, most)}
    while True:
        best = min(seen, key=seen.__getitem__)
        for i, factor in itertools.product(range(len(start)), (2, 0.5)):
            if (near := (*best[:i], best[i] * factor, *best[i + 1 :])) not in seen:
                seen[near] = cost(near, min(most, int(seen[best])))
                if seen[near] < seen[best]:
                    break
        else:
            return best


def built(name: str, *arguments: Any) -> Case:
    torch.manual_seed(0)
    return CASES[name](*arguments).to(device)


def tv_layer(case: Case, iterations: int = 20, **options: Any) -> TVLayer:
    return TVLayer(iterations, case.weight, **case.options, **options).to(device)


def minimiser(case: Case, iterations: int = 500) -> Tensor:
    return tv_layer(case, iterations)(case.y, case.A)  # type: ignore[no-any-return]


def trained(name: str, steps: int) -> dict[str, Tensor]:
    """The stepsizes and the metric, from smaller problems on other photographs."""
    cases = [CASES[name](TRAINING_SIDE, image).to(device) for image in TRAINING_IMAGES]
    answers, layer = [minimiser(case, 400) for case in cases], TVLayer(20, None).to(device)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    decay, start = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), clock()
    for step in range(steps):
        case, answer = cases[step % len(cases)], answers[step % len(cases)]
        with torch.enable_grad():
            x = layer(case.y, case.A, case.weight, iterations=int(torch.randint(25, 50, ())))
            optimiser.zero_grad()
            (x - answer).norm().log().backward()
        optimiser.step()
        decay.step()
    print(f"  trained for {clock() - start:.0f} s")
    return layer.steps.state_dict()


def compare(name: str, arguments: argparse.Namespace) -> None:
    def kept(what: str, compute: Callable[[], Any]) -> Any:
        if arguments.cache is None:
            return compute()
        if not (path := arguments.cache / f"{name}-{arguments.side}-{what}.pt").exists():
            torch.save(compute(), path)
        return torch.load(path, device)

    case, most = built(name, *[arguments.side] * bool(arguments.side)), arguments.most
    ours = functools.partial(tv_layer, case)
    first = seconds_of(lambda: ours()(case.y, case.A, iterations=1))
    print(
        f"{name} {tuple(case.truth.shape[2:])}: the first call of one iteration takes {first:.2f} s"
    )
    answer, peer, wanted = (
        kept("answer", lambda: minimiser(case)),
        Textbook(case),
        arguments.solvers,
    )
    rows = []
    for solver, (title, options) in LAYERS.items():
        if solver not in wanted or (solver == "trained" and name not in ("ct", "mri", "blur")):
            continue
        layer = ours(**options)
        if solver == "trained":
            layer.steps.load_state_dict(kept("steps", lambda: trained(name, 120)))
        count = functools.partial(counts, layer_iterates(layer, case), answer, most)
        rows.append(layer_row(title, layer, case, kept(f"{solver}-counts-{most}", count)))
    if "pdhg" in wanted:
        start = (0.32 if peer.is_poisson else 0.04, 8.0)

        def cost(steps: tuple[float, float], most: int) -> float:
            return counts(peer.iterates(steps), answer, most)[-1]

        steps = kept("pdhg", lambda: tuned(cost, start, most))
        found = kept(f"pdhg-counts-{most}", lambda: counts(peer.iterates(steps), answer, most))
        run = functools.partial(nth, lambda: peer.iterates(steps))
        rows.append(Row("tuned PDHG", found, run, 1))
    if {"pdhg", "deepinv"} <= set(wanted):
        torch.testing.assert_close(
            peer.in_deepinv(steps, 5), nth(lambda: peer.iterates(steps), 5), rtol=1e-3, atol=1e-3
        )
        rows.append(Row("deepinv's PDCP", found, functools.partial(peer.in_deepinv, steps), 1))
    report(rows, most)


def lasso(most: int) -> None:
    """A Gaussian matrix of 500×2,000 and 50 entries that are not zero."""
    torch.manual_seed(0)
    M, truth = torch.randn(500, 2000) / 500**0.5, F.pad(torch.randn(1, 50), (0, 1950))
    y = truth @ M.T + 0.01 * torch.randn(1, 500)
    M, y, zero = M.to(device), y.to(device), torch.zeros(1, 2000, device=device)
    L, weight = float(torch.linalg.matrix_norm(M, 2)) ** 2, 0.05
    A = LinearMap(lambda x: x @ M.T, lambda r: r @ M, norm=1.0001 * L**0.5)

    def fista() -> Iterates:
        x, ahead, t = zero, zero, 1.0
        while True:
            new = F.softshrink(ahead - (ahead @ M.T - y) @ M / L, weight / L)
            later = (1 + math.sqrt(1 + 4 * t * t)) / 2
            ahead, x, t = new + (t - 1) / later * (new - x), new, later
            yield x

    def pdhg(steps: tuple[float]) -> Iterates:
        x, ahead, q, (sigma,) = zero, zero, 0 * y, steps
        while True:
            q, tau = (q + sigma * (ahead @ M.T - y)) / (1 + sigma), 0.99 / (sigma * L)
            new = F.softshrink(x - tau * q @ M, tau * weight)
            ahead, x = 2 * new - x, new
            yield x

    def ours(operator: Any, tol: float | None, n: int) -> Any:
        problem = Problem(f=SquaredL2(y, operator=operator), g=L1(weight))
        return solve(problem, zero, tol=tol, max_iter=n).x

    print("lasso")
    answer, rows = nth(fista, 1000), []
    for name, given in (("a matrix, in its metric", (M, 0)), ("a black box", (A, None))):
        run = functools.partial(ours, *given)
        every_fifth = (x for n in itertools.count(5, 5) for x in [run(n)] * 5)
        rows.append(
            Row(name, [5 * math.ceil(n / 5) for n in counts(every_fifth, answer, most)], run)
        )
    steps = tuned(lambda steps, most: counts(pdhg(steps), answer, most)[-1], (0.1,), most)
    for name, iterates in (("tuned PDHG", lambda: pdhg(steps)), ("FISTA", fista)):
        rows.append(Row(name, counts(iterates(), answer, most), functools.partial(nth, iterates)))
    report(rows, most)


def weight_on_ct() -> None:
    """A weight that is trained at 20 iterations, beside the best weight of converged TV."""
    torch.manual_seed(0)
    cases, test = (
        [ct(TRAINING_SIDE, image) for image in TRAINING_IMAGES],
        ct(TRAINING_SIDE, TEST_IMAGE),
    )
    y, truth = (torch.cat([getattr(case, name) for case in cases]) for name in ("y", "truth"))

    def psnr(x: Tensor, truth: Tensor) -> Tensor:
        return -10 * (x - truth).square().mean((1, 2, 3)).log10().mean()

    def scores(layer: TVLayer) -> tuple[float, float]:
        return float(psnr(layer(y, test.A), truth)), float(psnr(layer(test.y, test.A), test.truth))

    best = max(scores(TVLayer(200, test.weight * 2 ** (k / 2))) for k in range(-2, 3))
    print(f"converged TV at its best weight: {best[0]:.2f} dB, and {best[1]:.2f} on a new image")
    for metric, learns_steps in (("auto", False), ("auto", True), ("identity", False)):
        layer = TVLayer(20, 3 * test.weight, metric=metric)
        learned = layer.parameters() if learns_steps else [layer.log_gain]
        optimiser = torch.optim.Adam(learned, 0.15, (0.5, 0.9))
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 30)
        for _ in range(30):
            with torch.enable_grad():
                optimiser.zero_grad()
                (-psnr(layer(y, test.A), truth)).backward()
            optimiser.step()
            decay.step()
        found = "{:.2f} dB, and {:.2f}".format(*scores(layer))
        print(f"20 iterations, {metric=}, {learns_steps=}: {found}", flush=True)


if __name__ == "__main__":
    solvers = ["default", "trained", "gafba", "identity", "pdhg", "deepinv"]
    parser = parser_for(__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "lasso", "weight"])
    parser.add_argument("--solvers", nargs="+", default=solvers, choices=[*solvers, "compiled"])
    parser.add_argument("--side", type=int, help="in place of each case's own")
    parser.add_argument("--most", type=int, default=3000, help="iterations")
    parser.add_argument("--cache", type=Path, help="a folder that keeps all but the times")
    arguments = parser.parse_args()
    if (device := arguments.device).type != "cpu":
        clock = now
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for name in arguments.cases:
        if name in CASES:
            compare(name, arguments)
        else:
            {"lasso": functools.partial(lasso, arguments.most), "weight": weight_on_ct}[name]()
