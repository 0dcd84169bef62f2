"""Classical, enlarged and learned steps on four problems, with a plot.

    python benchmarks/convergence.py [PICTURE] [--device D]

Classical is PDHG at τσL = 0.99, with the best τ of a grid. The enlarged steps keep that τ and
raise σ. Learned steps start there, and train on other instances than those measured.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from measure import parser_for, seconds
from torch import Tensor

from torchpd import Problem, solve
from torchpd.functions import L1, L21, ElasticNet, Equals, Nuclear, Proximable, Shifted, SquaredL2
from torchpd.layers import GAFBALayer
from torchpd.operators import Gradient, Identity

TARGET, LONGEST, HEAD = 1e-3, 1500, 30
Instance = tuple[Problem, Tensor]


def tv_denoising(device: torch.device) -> Instance:
    blocks = torch.nn.functional.interpolate(torch.rand(4, 1, 4, 4), size=32)
    y = (blocks + 0.1 * torch.randn_like(blocks)).to(device)
    return Problem(g=SquaredL2(y), h=L21(0.1), K=Gradient()), y


def basis_pursuit(device: torch.device) -> Instance:
    A = torch.randn(40, 100, generator=torch.Generator().manual_seed(1)).to(device) / 10
    sparse = (torch.randn(4, 100) * (torch.rand(4, 100).argsort(1) < 6)).to(device)
    return Problem(g=L1(), h=Equals(sparse @ A.T), K=A), torch.zeros_like(sparse)


def fused_lasso(device: torch.device) -> Instance:
    y = torch.randn(4, 1, 10).relu().repeat_interleave(20, 2) + 0.2 * torch.randn(4, 1, 200)
    y = y.to(device)
    # ½‖x − y‖² + 0.1‖x‖₁ has the prox of an elastic net at a moved point.
    fit = Proximable(lambda v, step: ElasticNet(0.1, 1).prox(v + step * y, step), convexity=1)
    return Problem(g=fit, h=L1(0.5), K=Gradient()), y


def robust_pca(device: torch.device) -> Instance:
    seen = torch.randn(4, 20, 2) @ torch.randn(4, 2, 20) + 5 * (torch.rand(4, 20, 20) < 0.05)
    seen = seen.to(device)
    return Problem(g=Nuclear(), h=Shifted(L1(20**-0.5), seen), K=Identity()), torch.zeros_like(seen)


def errors(run: Callable[[int], Tensor], exact: Tensor, counts: list[int]) -> list[float]:
    with torch.no_grad():
        return [((run(count) - exact).norm() / exact.norm()).item() for count in counts]


def iterations_needed(run: Callable[[int], Tensor], exact: Tensor) -> int:
    low, high = 0, 16
    while high < LONGEST and errors(run, exact, [high])[0] > TARGET:
        low, high = high, 2 * high
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        low, high = (middle, high) if errors(run, exact, [middle])[0] > TARGET else (low, middle)
    return high


def trained(build: Callable[[], Instance], tau: float) -> GAFBALayer:
    first = GAFBALayer(1).solve(*build()).steps["tau"]
    layer = GAFBALayer(HEAD, per_iteration=True, balance=tau / first.mean().item()).to(first.device)
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    examples = [(*case, solve(*case, tol=1e-6).x) for case in (build() for _ in range(4))]
    for step in range(80):
        problem, x0, exact = examples[step % 4]
        optimiser.zero_grad()
        (layer(problem, x0, iterations=HEAD * (1 + step % 3)) - exact).norm().log().backward()
        optimiser.step()
    return layer


def compare(title: str, build: Callable[[], Instance], axes: Any) -> None:
    problem, x0 = build()
    exact, norm = solve(problem, x0, tol=1e-8, max_iter=50_000).x, problem.K.norm_bound(x0).item()

    def fixed(method: str, balance: float, t: float) -> Callable[[int], Tensor]:
        steps = {"tau": balance / norm, "sigma": t / (balance * norm)}
        return lambda count: solve(problem, x0, method, 0, count, "unroll", steps).x

    grid = [2.0**power for power in range(-4, 5)]
    balance = min(grid, key=lambda b: errors(fixed("pdhg", b, 0.99), exact, [100]))
    layer = trained(build, balance / norm)
    runs = {
        "classical PDHG": (fixed("pdhg", balance, 0.99), 2),
        "enlarged PDHG": (fixed("pdhg", balance, 1.32), 2),
        "enlarged G-AFBA": (fixed("gafba", balance, 1.38), 4),
        "learned G-AFBA": (lambda count: layer(problem, x0, iterations=count), 4),
    }
    counts = [round(1.5**power) for power in range(1, 15)]
    for name, (run, applications) in runs.items():
        count = iterations_needed(run, exact)
        time = seconds({name: functools.partial(errors, run, exact, [count])}, 3)[name]
        print(title, name, count, count * applications, f"{time * 1e3:.1f} ms", sep=" | ")
        axes.loglog(counts, errors(run, exact, counts), label=name)
    axes.set(title=title, xlabel="iterations", ylim=(1e-6, 2))


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("picture", nargs="?", default="convergence.png")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    figure = Figure(figsize=(14, 3.4), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    print(f"problem | steps | iterations to {TARGET:g} | operator applications | time")
    for build, axes in zip(
        (tv_denoising, basis_pursuit, fused_lasso, robust_pca), panels, strict=True
    ):
        compare(build.__name__.replace("_", " "), functools.partial(build, arguments.device), axes)
    panels[0].set_ylabel("relative error")
    panels[0].legend()
    figure.savefig(arguments.picture, dpi=80)
