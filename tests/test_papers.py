"""The papers' claims, against iterations written out with dense matrices."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from support import close, randn, tensor, zeros

from torchpd import Problem, StepsizeError, solve
from torchpd._engine.instance import Instance
from torchpd._problem import bound
from torchpd.functions import L1, ElasticNet, Equals, Linear, SquaredL2
from torchpd.methods import DPALM, GAFBA, PAPC, AcceleratedPDHG, FastGAFBA, PrimalPDHG
from torchpd.operators import LinearMap


def iterates(method, problem, x0, count, **steps):
    """The states, with no check of the region."""
    instance, steps = Instance(problem, x0), {k: tensor([v]) for k, v in steps.items()}
    problem = bound(instance.terms, instance.x, instance.y)
    states = [method.init(problem, instance.x, instance.y, steps)]
    for _ in range(count):
        states.append(method.step(problem, states[-1], steps))
    return states


def unit_matrix(m, n):
    A = randn(m, n)
    return A / torch.linalg.matrix_norm(A, 2)


@pytest.mark.parametrize(
    ("method", "alpha", "mu"),
    [
        ("gafba", 0.3, 0.6),
        ("gcp-ppa", 0.4, 0),
        ("gafba1", 0, 0.7),
        ("afba", 0, 1),
        ("condat-vu", 1, 0.2),
        ("pdhg", 1, 0),
    ],
)
def test_special_cases_follow_the_general_formula(method, alpha, mu):
    A, z, tau, sigma, smooth = unit_matrix(4, 6), randn(1, 6), 0.5, 1.2, method != "pdhg"
    x, y = z, zeros(1, 4)
    for _ in range(7):
        x_bar = F.softshrink(x - tau * (y @ A + smooth * (x - z)), tau * 0.1)
        y_bar = (y + sigma * (x_bar + alpha * (x_bar - x)) @ A.T).clamp(-0.3, 0.3)
        x, y = (
            x_bar - (1 - alpha) * mu * tau * (y_bar - y) @ A,
            y_bar + (1 - alpha) * (1 - mu) * sigma * (x_bar - x) @ A.T,
        )
    free = {"gafba": {"alpha": alpha, "mu": mu}, "gcp-ppa": {"alpha": alpha}, "gafba1": {"mu": mu}}
    steps = {"tau": tau, "sigma": sigma} | free.get(method, {})
    result = solve(
        Problem(SquaredL2(z) if smooth else None, L1(0.1), L1(0.3), A), z, method, 0, 7, steps=steps
    )
    close(result.x, x_bar, 1e-12)
    close(result.dual, y_bar, 1e-12)


@pytest.mark.parametrize(
    "method",
    ["pdhg", "condat-vu", "gcp-ppa", "afba", "papc", "dp-alm", "rp-alm", "primal-pdhg", "gafba"],
)
def test_operator_applications(method):
    calls = []

    def counted(count):
        calls.clear()
        K = LinearMap(lambda x: calls.append(1) or x, lambda y: calls.append(1) or y, norm=1)
        solve(Problem(h=Equals(1.0), K=K), zeros(1, 2), method, 0, count, "unroll")
        return len(calls)

    assert counted(11) - counted(1) == (40 if method == "gafba" else 20)


@pytest.mark.parametrize("space", ["primal", "dual"])
def test_primal_form_gives_pdhg_iterates(space):
    A, b = unit_matrix(3, 6), randn(1, 3)
    x = ahead = zeros(1, 6)
    y = zeros(1, 3)
    problem = Problem(g=L1(0.1), h=Equals(b), K=A)
    for state in iterates(PrimalPDHG(space), problem, x, 20, tau=0.7, sigma=1.1)[1:]:
        y = y + 1.1 * (ahead @ A.T - b)
        x, previous = F.softshrink(x - 0.7 * y @ A, 0.07), x
        ahead = 2 * x - previous
        close(state["x"], x, 1e-12)


def test_primal_form_does_not_drift_in_float32():
    A, truth = unit_matrix(12, 20), torch.eye(20)[:1].double()
    problem = Problem(g=L1(), h=Equals(truth @ A.T), K=A)
    close(solve(problem, torch.zeros(1, 20), "primal-pdhg", 0, 30_000).x, truth, 2e-6)


@pytest.mark.parametrize(
    ("method", "f", "edge", "shape"),
    [
        (PAPC(), Linear(tensor([0.0])), 4 / 3, {}),
        (DPALM(), None, 4 / 3, {"gamma": 1.0}),
        (DPALM(), None, 4 / 2.5, {"gamma": 0.5}),
    ],
)
def test_tight_bounds(method, f, edge, shape):
    problem, x0 = Problem(f=f, h=Equals(0.0)), tensor([[1.0]])
    for fill, converges in ((0.99, True), (1.01, False)):
        last = iterates(method, problem, x0, 1000, tau=1.0, sigma=fill * edge, **shape)[-1]
        assert last["x"].abs() < 1e-6 if converges else last["x"].abs() > 1e3
    with pytest.raises(StepsizeError, match="tau·sigma·L"):
        solve(problem, x0, method, steps={"tau": 1.0, "sigma": 1.001 * edge, **shape})


@pytest.mark.parametrize(
    ("alpha", "mu", "ell", "bound"),
    [
        (1 / 3, 0.5, 0, 1.392305),
        (0.33, 0.47, 0, 1 / 0.718441),
        (0.5, 0, 0, 4 / 3),
        (0, 1, 0.4, 1),
        (1, 0.3, 0.4, 0.6),
        (1 / 3, 0.5, 0.5, 0.935213),
    ],
)
def test_gafba_region(alpha, mu, ell, bound):
    close(GAFBA().limit({"alpha": tensor(alpha), "mu": tensor(mu)}, tensor(ell)), bound, 2e-6)


def test_gafba_distance_never_grows_in_the_h_norm():
    A, alpha, mu, tau, sigma = unit_matrix(3, 6), 1 / 3, 0.5, 1.0, 1.38
    problem = Problem(g=ElasticNet(0.3, 0.1), h=Equals(randn(1, 3)), K=A)
    best = solve(problem, zeros(1, 6), tol=1e-13)

    def blocks(rows):
        return torch.cat([torch.cat(row, 1) for row in rows])

    I, J = torch.eye(6).double(), torch.eye(3).double()
    Q = blocks([[I / tau, -A.T], [-alpha * A, J / sigma]])
    M = blocks([[I, -(1 - alpha) * mu * tau * A.T], [(1 - alpha) * (1 - mu) * sigma * A, J]])
    H = Q @ M.inverse()
    close(H, H.T, 1e-12)
    states = iterates(GAFBA(), problem, randn(1, 6), 100, tau=tau, sigma=sigma, alpha=alpha, mu=mu)
    errors = [torch.cat([s["next_x"] - best.x, s["next_y"] - best.dual], 1) for s in states]
    distances = [(error @ H @ error.T).item() for error in errors]
    assert all(0 <= later <= earlier + 1e-15 for earlier, later in itertools.pairwise(distances))


def test_rates():
    A, b, x0 = unit_matrix(5, 12), randn(1, 5), zeros(1, 12)
    problem = Problem(g=ElasticNet(0.3, 1.0), h=Equals(b), K=A)
    best = solve(problem, x0, tol=1e-13)
    accelerated = iterates(AcceleratedPDHG(), problem, x0, 1000, tau=1.0, sigma=1.0)
    fast = iterates(FastGAFBA(), problem, x0, 1001, tau=1.0, sigma=1.3, alpha=1 / 3, mu=0.5)

    def measures(k):
        mean = solve(problem, x0, "gafba", 0, k, ergodic=True).ergodic[0]
        return torch.stack(
            [
                k * (mean @ A.T - b).norm(),
                k**2 * (accelerated[k]["x"] - best.x).square().sum(),
                k**2 * (fast[k + 1]["x"] - fast[k]["x"]).square().sum(),
            ]
        )

    assert (measures(1000) <= 1.5 * measures(50)).all()


def test_steps_that_keep_changing_diverge_inside_the_region():
    problem, x, y = Problem(h=Equals(0.0)), tensor([[1.0]]), tensor([[0.0]])
    for tau, sigma in [(3, 0.3), (0.3, 3)] * 10:
        result = solve(problem, x, "pdhg", 0, 1, steps={"tau": tau, "sigma": sigma}, dual0=y)
        x, y = result.x, result.dual
    assert x.abs() + y.abs() > 1e6
