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
from torchpd.methods import (
    DPALM,
    GAFBA,
    PAPC,
    AcceleratedPDHG,
    ExtendedGAFBA,
    FastGAFBA,
    PrimalPDHG,
    Relaxed,
)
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


def pursuit():
    """`min 0.1‖x‖₁ + ½‖x‖²` subject to `Ax = b`, with its prox written out."""
    A, b = unit_matrix(3, 6), randn(1, 3)
    problem = Problem(g=ElasticNet(0.1, 1.0), h=Equals(b), K=A)
    return A, b, problem, lambda v, tau: F.softshrink(v, 0.1 * tau) / (1 + tau)


@pytest.mark.parametrize("smooth", [0.0, 0.6])
def test_accelerated_method_and_its_mean_follow_the_primal_form(smooth):
    (A, b, problem, prox), z = pursuit(), randn(1, 6)
    x = mean = zeros(1, 6)
    tau, total = 0.8, 0.0
    for _ in range(12):  # Malitsky's (46), with τσ = 0.4
        sigma = 0.4 / tau
        ahead = (sigma * x + total * mean) / (total + sigma)
        x = prox(x - tau * ((total + sigma) * (ahead @ A.T - b) @ A + smooth * (x - z)), tau)
        mean, total = (sigma * x + total * mean) / (total + sigma), total + sigma
        tau = tau / (1 + tau) ** 0.5
    problem = Problem(SquaredL2(z, smooth) if smooth else None, problem.g, problem.h, A)
    steps = {"tau": 0.8, "sigma": 0.5}
    result = solve(problem, zeros(1, 6), "accelerated-pdhg", 0, 12, steps=steps, ergodic=True)
    close(result.x, x, 1e-12)
    close(result.ergodic[0], mean, 1e-12)


def test_weighted_means_squared_violation_falls_as_the_fourth_power():
    A, b, problem, _ = pursuit()
    means = (
        solve(problem, zeros(1, 6), "accelerated-pdhg", 0, k, ergodic=True) for k in (200, 2000)
    )
    early, late = ((result.ergodic[0] @ A.T - b).square().sum() for result in means)
    assert late / early < 2e-4


def test_accelerated_methods_smooth_term_narrows_its_region():
    problem = Problem(SquaredL2(), SquaredL2(), Equals(1.0))
    assert solve(problem, zeros(1, 1), "accelerated-pdhg", steps={"tau": 0.5, "sigma": 1}).converged
    with pytest.raises(StepsizeError, match="1 − tau·Lf"):
        solve(problem, zeros(1, 1), "accelerated-pdhg", steps={"tau": 0.5, "sigma": 1.01})


def test_fast_variant_follows_its_formula():
    (A, b, problem, prox), steps = pursuit(), {"tau": 0.7, "sigma": 1.1, "alpha": 0.3, "mu": 0.6}
    x = mean_x = zeros(1, 6)
    y = mean_y = zeros(1, 3)
    for nu in (1 / k for k in range(2, 10)):
        new_x = prox((1 - nu) * mean_x + nu * (x - 0.7 * y @ A), nu * 0.7)
        x_tilde = (new_x - (1 - nu) * mean_x) / nu
        y_tilde = y + 1.1 * ((x_tilde + 0.3 * (x_tilde - x)) @ A.T - b)
        mean_x, mean_y = new_x, (1 - nu) * mean_y + nu * y_tilde
        x, y = (
            x_tilde - 0.7 * 0.6 * 0.7 * (y_tilde - y) @ A,
            y_tilde + 0.7 * 0.4 * 1.1 * (x_tilde - x) @ A.T,
        )
    close(solve(problem, zeros(1, 6), "fast-gafba", 0, 8, steps=steps).x, mean_x, 1e-12)


@pytest.mark.parametrize(("method", "eta"), [("dp-alm", 1), ("rp-alm", 1.4), ("proximal-alm", 1)])
def test_augmented_lagrangian_methods_follow_their_formulas(method, eta):
    (A, b, problem, prox), x, y = pursuit(), zeros(1, 6), zeros(1, 3)
    for _ in range(7):
        if method == "proximal-alm":
            new_x = prox(x - 0.7 * (y + 0.9 * (x @ A.T - b)) @ A, 0.7)
            new_y = y + 0.8 * 0.9 * (new_x @ A.T - b)
        else:
            new_x = prox(x - 0.7 * y @ A, 0.7)
            new_y = y + 0.9 * (0.8 * (new_x @ A.T - b) + (new_x - x) @ A.T)
        x, y = x + eta * (new_x - x), y + eta * (new_y - y)
    steps = {"tau": 0.7, "sigma": 0.9, "gamma": 0.8} | ({"eta": eta} if eta != 1 else {})
    result = solve(problem, zeros(1, 6), method, 0, 7, steps=steps)
    close(result.x, new_x, 1e-12)
    close(result.dual, new_y, 1e-12)


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize(("alpha", "t"), [(0.0, 3.8), (-0.5, 15.0), (-1.0, 40.0), (0.4, 2.0)])
def test_extended_variant_follows_its_formula_and_converges(alpha, t, pinned):
    (A, b, problem, prox), step, u = pursuit(), t**0.5, zeros(1, 9)
    Q = torch.eye(9).double() / step
    Q[:6, 6:], Q[6:, :6] = -A.T, -alpha * A
    for _ in range(5):
        x = prox(u[:, :6] - step * u[:, 6:] @ A, step)
        y = u[:, 6:] + step * ((x + alpha * (x - u[:, :6])) @ A.T - b)
        move = u - torch.cat([x, y], 1)
        u = u - 1.2 * (move @ Q @ move.T) / move.square().sum() * move @ Q.inverse()
    method = ExtendedGAFBA(alpha=alpha) if pinned else "extended-gafba"
    steps = {"tau": step, "sigma": step, "gamma": 1.2} | ({} if pinned else {"alpha": alpha})
    close(solve(problem, zeros(1, 6), method, 0, 5, steps=steps).x, x, 1e-9)
    default = solve(problem, zeros(1, 6), method, steps={} if pinned else {"alpha": alpha})
    assert default.converged
    close(default.x, solve(problem, zeros(1, 6), "pdhg").x, 1e-5)


def test_extended_variant_has_no_inner_solve_at_alpha_zero():
    calls = []
    K = LinearMap(lambda x: calls.append(1) or x, lambda y: calls.append(1) or y, norm=1)

    def counted(count, *method, **steps):
        calls.clear()
        solve(Problem(h=Equals(1.0), K=K), zeros(1, 2), *method, 0, count, "unroll", steps)
        return len(calls)

    assert counted(11, "extended-gafba", alpha=0) - counted(1, "extended-gafba", alpha=0) == 30
    assert counted(11, ExtendedGAFBA(alpha=0)) - counted(1, ExtendedGAFBA(alpha=0)) == 30


@pytest.mark.parametrize("halpern", [False, True])
def test_relaxation_follows_its_formula(halpern):
    A, b, problem, prox = pursuit()
    start = z = torch.cat([randn(1, 6), zeros(1, 3)], 1)
    for k in range(6):
        x = prox(z[:, :6] - 0.7 * z[:, 6:] @ A, 0.7)
        z = z + 1.7 * (torch.cat([x, z[:, 6:] + 1.1 * ((2 * x - z[:, :6]) @ A.T - b)], 1) - z)
        z = z + halpern * (start - z) / (k + 2)
    method, steps = Relaxed("pdhg", 1.7, halpern), {"tau": 0.7, "sigma": 1.1}
    close(solve(problem, start[:, :6], method, 0, 6, steps=steps).x, x, 1e-12)


def test_relaxation_beyond_its_bound_diverges():
    problem, x0, method = Problem(h=Equals(0.0)), tensor([[1.0]]), Relaxed("pdhg", 1.99)
    assert iterates(method, problem, x0, 3000, tau=1.0, sigma=0.99)[-1]["x"].abs() < 1e-6
    assert iterates(method, problem, x0, 100, tau=1.0, sigma=1.02)[-1]["x"].abs() > 1e3


@pytest.mark.parametrize("inner", ["papc", "condat-vu"])
@pytest.mark.parametrize("rho", [0.5, 1.0, 1.5, 1.9])
def test_relaxed_step_is_stable_on_the_edge_of_its_region(inner, rho):
    method = Relaxed(inner, rho)
    for _ in range(20):
        A, root = unit_matrix(2, 3), unit_matrix(3, 3)
        problem = Problem(f=SquaredL2(operator=root), h=Equals(0.0), K=A)
        tau = 0.999 * method.smooth_limit * torch.rand(()).item() ** 0.3
        sigma = 0.999 * method.limit({}, tensor(tau / 2)).item() / tau
        last = iterates(method, problem, randn(1, 3), 300, tau=tau, sigma=sigma)[-1]
        assert last["x"].norm() < 30
    with pytest.raises(StepsizeError, match="relaxed"):
        solve(problem, zeros(1, 3), method, steps={"tau": tau, "sigma": 1.01 * sigma})


def test_relaxation_refuses_what_is_not_proven():
    with pytest.raises(ValueError, match="proven for"):
        Relaxed("afba")
    with pytest.raises(StepsizeError, match="rho"):
        Relaxed("pdhg", 2.0)
    with pytest.raises(ValueError, match="must be Linear"):
        solve(Problem(f=SquaredL2(), h=L1()), zeros(1, 2), Relaxed("papc", 2.0, halpern=True))
