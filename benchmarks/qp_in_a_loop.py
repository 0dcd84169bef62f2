"""QPs whose matrices stay fixed: `QPLayer.prepare` beside its peers.

python benchmarks/qp_in_a_loop.py [control] [safety] [projection] [network] [pinet]

`pinet` runs only when named, and needs `pip install pinet-hcnn`.
Times are CPU times of the process on one thread, so that other jobs disturb them little.
"""

import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from measure import parser_for
from torch import Tensor, nn

from torchpd.layers import QPLayer


def milliseconds(runs: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The median of each run, after a first call. They take turns."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            start = time.process_time()
            run()
            times[name].append(1e3 * (time.process_time() - start))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def report(title: str, times: dict[str, float], calls: int = 1) -> None:
    print(
        title, *(f"{name} {t / calls:.3g} ms" for name, t in times.items()), sep=" | ", flush=True
    )


class Control:
    """A random, barely stable plant with 8 states and 3 inputs, all bounded.

    The variables are the states and inputs over the horizon. The first rows are the dynamics.
    """

    def __init__(self, horizon: int, states: int = 8, inputs: int = 3) -> None:
        torch.manual_seed(0)
        F = torch.eye(states) + 0.1 * torch.randn(states, states)
        self.F, self.G = F / torch.linalg.eigvals(F).abs().max(), 0.3 * torch.randn(states, inputs)
        each, before = torch.eye(horizon), torch.ones(horizon - 1).diag(-1)
        on_states = torch.eye(horizon * states) - torch.kron(before, self.F)
        dynamics = torch.cat([on_states, -torch.kron(each, self.G)], 1)
        self.equalities, n = dynamics.shape
        is_state = torch.arange(n) < self.equalities
        self.P, self.A = torch.where(is_state, 1.0, 0.1).diag(), torch.cat([dynamics, torch.eye(n)])
        self.limits = torch.where(is_state, 8.0, 0.5)

    def data(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first = nn.functional.pad(state @ self.F.T, (0, self.equalities - len(self.F)))
        limits = self.limits.expand(len(state), -1)
        return 0 * limits, torch.cat([first, -limits], 1), torch.cat([first, limits], 1)


class DC3(NamedTuple):
    """Donti et al. (2021): `min ½yᵀQy + pᵀy` with `Ay = x` and `Gy ≤ h`. `rows` are `A` and `G`."""

    Q: Tensor
    p: Tensor
    rows: Tensor
    x: Tensor
    h: Tensor

    @classmethod
    def drawn(cls) -> "DC3":
        draw = np.random.RandomState(17)
        Q, p, A = draw.random(100), draw.random(100), draw.normal(size=(50, 100))
        x, G = draw.uniform(-1, 1, (10_000, 50)), draw.normal(size=(50, 100))
        h = np.abs(G @ np.linalg.pinv(A)).sum(1)
        return cls(*map(torch.from_numpy, (Q, p, np.vstack([A, G]), x, h)))

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        h = self.h.expand(len(x), -1)
        return torch.cat([x, torch.full_like(h, -torch.inf)], 1), torch.cat([x, h], 1)

    def objective(self, y: Tensor) -> Tensor:
        return (self.Q * y * y / 2 + self.p * y).sum(1).mean()


def control(steps: int = 50) -> None:
    """Each solver starts from its last answer. OSQP runs to 1e-6, with and without polishing."""
    import osqp

    for horizon in (20, 50):
        plant = Control(horizon)
        qp = QPLayer().prepare(plant.P.to_sparse(), plant.A.to_sparse())
        state, loop = torch.randn(1, 8), []
        for _ in range(steps):  # a disturbance keeps the inputs at their limits
            loop.append(plant.data(state))
            state = qp(*loop[-1])[:, :8] + 0.3 * torch.randn(1, 8)
        arrays = [[part[0].numpy() for part in data] for data in loop]
        P, A = (scipy.sparse.csc_matrix(M.numpy()) for M in (plant.P, plant.A))
        options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "verbose": False}
        peers = {"OSQP": osqp.OSQP(), "OSQP, polished": osqp.OSQP()}
        for peer, polishing in zip(peers.values(), (False, True), strict=True):
            peer.setup(P, arrays[0][0], A, *arrays[0][1:], polishing=polishing, **options)

        def ours(layer: nn.Module, loop: list = loop) -> Tensor:
            dual = None
            for data in loop:
                dual = (result := layer.solve(*data, dual0=dual)).dual
            return result.x[0]

        def theirs(peer: osqp.OSQP, arrays: list = arrays) -> np.ndarray:
            for _, lower, upper in arrays:
                peer.update(l=lower, u=upper)
                x = peer.solve(raise_error=True).x
            return x

        layers = {"sparse": qp, "dense": QPLayer().prepare(plant.P, plant.A)}
        runs = {f"prepared, {name}": functools.partial(ours, it) for name, it in layers.items()}
        runs |= {name: functools.partial(theirs, peer) for name, peer in peers.items()}
        apart = (f"{np.abs(ours(qp).numpy() - theirs(peer)).max():.0e}" for peer in peers.values())
        report(f"horizon {horizon}, {' and '.join(apart)} apart", milliseconds(runs), steps)


def safety(calls: int = 100) -> None:
    """The input nearest to a wanted one, under a barrier condition and limits."""
    from proxsuite.torch.qplayer import QPFunction

    P, A = torch.eye(2), torch.tensor([[0.6, 0.8], [1, 0], [0, 1]])
    lower, upper = torch.tensor([[-1e20, -1, -1]]), torch.tensor([[0.3, 1, 1]])
    wanted, none = torch.randn(calls, 1, 2), torch.empty(0)
    qp, layer, peer = QPLayer().prepare(1.0, A), QPLayer(), QPFunction(eps=1e-6)
    layers = {
        "prepared": lambda q: qp(q, lower, upper),
        "QPLayer": lambda q: layer(P, q, A, lower, upper),
        "ProxSuite": lambda q: peer(P, q, none, none, A, lower, upper)[0],
    }

    def run(layer: Callable[[Tensor], Tensor], backward: bool) -> None:
        for u in wanted:
            x = layer((-u).requires_grad_(backward))
            if backward:
                x.sum().backward()

    for backward in (False, True):
        runs = {name: functools.partial(run, it, backward) for name, it in layers.items()}
        report(f"safety filter, backward {backward}", milliseconds(runs, 3), calls)


def cached_admm(A: Tensor, equalities: int) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """OSQP's iteration for a projection, on unit rows, to 1e-6. Autograd unrolls it."""
    lengths = A.norm(dim=1)
    A, rho = A / lengths[:, None], torch.where(torch.arange(len(A)) < equalities, 1e3, 2.0)
    inverse = torch.linalg.inv(torch.eye(A.shape[1]) + A.T @ (rho[:, None] * A))
    first, back = inverse @ A.T, (rho[:, None] * A) @ inverse
    both = back @ A.T

    def project(q: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        lower, upper, free = lower / lengths, upper / lengths, -q @ first
        z = w = torch.zeros_like(free)
        for k in range(10_000):
            image, last = torch.addmm(free, z - w, both), z
            raised = torch.lerp(z, image, 1.6) + w
            z = raised.clamp(lower, upper)
            w = raised - z
            if k % 5 == 4 and max((image - z).abs().max(), (z - last).abs().max()) < 1e-6:
                break
        return (z - w) @ back - q @ inverse

    return project


def projection() -> None:
    problem = DC3.drawn()
    layers = {
        "prepared": QPLayer().prepare(1.0, problem.rows),
        "QPLayer": lambda q, *bounds: QPLayer()(torch.eye(100), q, problem.rows, *bounds),
        "cached ADMM": cached_admm(problem.rows, 50),
    }

    def run(layer: Callable[..., Tensor], q: Tensor, bounds: tuple, backward: bool) -> Tensor:
        y = layer(q.detach().requires_grad_(backward), *bounds)
        if backward:
            problem.objective(y).backward()
        return y.detach()

    for batch in (200, 1024):
        data = torch.randn(batch, 100), problem.bounds(problem.x[:batch])
        ours, _, theirs = (run(layer, *data, False) for layer in layers.values())
        for backward in (False, True):
            runs = {n: functools.partial(run, it, *data, backward) for n, it in layers.items()}
            title = f"batch {batch}, backward {backward}, {(ours - theirs).abs().max():.0e} apart"
            report(title, milliseconds(runs, 3))


def pinet() -> None:
    """Pinet runs a fixed number of iterations in JAX. It gets the fewest that reach 1e-6, with
    the best of a few stepsizes.
    """
    import jax
    import pinet as peer

    jax.config.update("jax_enable_x64", True)
    problem = DC3.drawn()
    qp = QPLayer().prepare(1.0, problem.rows)
    Q, p, rows, x, h = (jax.numpy.asarray(part.numpy()) for part in problem)

    def compare(batch: int) -> None:
        q, bounds = torch.randn(batch, 100), problem.bounds(problem.x[:batch])
        point, b, upper = jax.numpy.asarray(-q.numpy()), x[:batch, :, None], h[None, :, None]
        layer = peer.Project(
            peer.EqualityConstraint(rows[None, :50], b, method=None, var_b=True),
            peer.AffineInequalityConstraint(rows[None, 50:], upper - np.inf, upper),
        )

        def project(point: jax.Array, iterations: int, sigma: float) -> jax.Array:
            equality = peer.EqualityConstraintsSpecification(b=b)
            given = peer.ProjectionInstance(x=point[:, :, None], eq=equality)
            y, _ = layer.call(y_raw=given, sigma=sigma, n_iter=iterations, n_iter_bwd=25)
            return y.x[:, :, 0]

        def objective(point: jax.Array) -> jax.Array:
            y = project(point, iterations, sigma)
            return (Q * y * y / 2 + p * y).sum(1).mean()

        def ours() -> Tensor:
            given = q.detach().requires_grad_()
            return -torch.autograd.grad(problem.objective(qp(given, *bounds)), given)[0]

        exact = qp(q, *bounds).numpy()
        for iterations, sigma in itertools.product(
            (50, 100, 200, 400, 800), (1.0, 3.0, 10.0, 30.0)
        ):
            if (error := abs(project(point, iterations, sigma) - exact).max()) < 1e-6:
                break
        theirs = jax.jit(jax.grad(objective))
        apart = np.linalg.norm(theirs(point) - ours().numpy()) / ours().norm().item()
        title = f"batch {batch}, {iterations} iterations with sigma {sigma}, {error:.0e} apart"
        runs = {"prepared": ours, "Pinet": lambda: theirs(point).block_until_ready()}
        report(f"{title}, gradients {apart:.0e}", milliseconds(runs, 3))

    for batch in (200, 1024):
        compare(batch)


def network(steps: int = 1000) -> None:
    """Trained on the objective alone, through the projection."""
    problem = DC3.drawn()
    net = nn.Sequential(nn.Linear(50, 200), nn.ReLU(), nn.Linear(200, 100))
    project, optimiser = QPLayer().prepare(1.0, problem.rows), torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    start = time.process_time()
    for _ in range(steps):
        x = problem.x[torch.randint(8334, (64,))]
        optimiser.zero_grad()
        problem.objective(project(-net(x), *problem.bounds(x))).backward()
        optimiser.step()
        schedule.step()
    taken, (lower, upper) = time.process_time() - start, problem.bounds(x := problem.x[-833:])
    y = project(-net(x).detach(), lower, upper)
    best = QPLayer().prepare(problem.Q, problem.rows)(problem.p[None], lower, upper)
    ours, optimum, image = problem.objective(y), problem.objective(best), y @ problem.rows.T
    print(
        f"{ours:.3f} for the optimum {optimum:.3f}, {1 - ours / optimum:.2%} off | violation "
        f"{(image - image.clamp(lower, upper)).abs().max():.0e} | trained in {taken:.0f} s"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    parts = {part.__name__: part for part in (control, safety, projection, network, pinet)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*")
    for part in parser.parse_args().parts or [name for name in parts if name != "pinet"]:
        torch.manual_seed(0)
        parts[part]()
