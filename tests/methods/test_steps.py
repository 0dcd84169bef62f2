"""No parameter value leaves the region. The regions are restated here, in double precision."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ALL_METHODS, randn, zeros

from torchpd import Problem, StepsizeError, solve
from torchpd.functions import L1, Equals, SquaredL2
from torchpd.layers import GAFBALayer, PAPCLayer, TVLayer, UnrolledLayer
from torchpd.methods import Relaxed

WITH_F = ["gafba", "gcp-ppa", "gafba1", "afba", "condat-vu", "papc", "lp-alm", "primal-pdhg"]
PINNED = {
    "gcp-ppa": {"mu": 0},
    "gafba1": {"alpha": 0},
    "afba": {"alpha": 0, "mu": 1},
    "condat-vu": {"alpha": 1, "mu": 0},
}


def used(method, steps, L, Lf=0.0, Ll=0.0):
    """Below 1 exactly inside the region."""
    s = {name: value[0].item() for name, value in steps.items()} | PINNED.get(method, {})
    assert all(math.isfinite(value) and value >= 0 for value in s.values())
    assert s["tau"] > 0 and s["sigma"] > 0
    t, ell = s["tau"] * s["sigma"] * L, s["tau"] * Lf / 2
    if method in ("pdhg", "papc", "linearised-alm"):
        return max(0.75 * t + s["sigma"] * Ll / 2, ell)
    if method in ("primal-pdhg", "accelerated-pdhg"):
        return t + 2 * ell
    if method == "extended-gafba":
        return max(t * (1 + s["alpha"]) ** 2 / 4, s["gamma"] / 2)
    if method == "rp-alm":
        eta, gamma = s["eta"], s["gamma"]
        first = 2 * eta + 2 * gamma * eta - gamma * eta**2 >= 2
        c = eta * (2 + gamma * (2 - eta)) / 4 if first else 1 / ((2 - eta) * (2 - gamma * eta))
        return max(t * c, eta / 2, gamma * eta / 2)
    if method.endswith("alm"):
        return max(t * (2 + s["gamma"]) / 4 + ell, s["gamma"] / 2)
    assert s["alpha"] <= 1 and s["mu"] <= 1
    a, b = s["alpha"] * (1 - s["alpha"]) * (1 - s["mu"]), (1 - s["alpha"]) * s["mu"]
    B = (1 - b) ** 2 + b * (1 - ell) - a
    return max(ell, t * (B + math.sqrt(B * B + 4 * a * b * (1 - ell))) / (2 * (1 - ell)))


extreme = st.floats(-30, 30, width=32) | st.floats(allow_nan=False, allow_infinity=False, width=32)


@pytest.mark.parametrize("method", ALL_METHODS)
@given(
    values=st.lists(extreme, min_size=4, max_size=4),
    norm=st.floats(-6, 6),
    curvature=st.floats(-6, 6),
)
def test_every_parameter_value_is_inside_in_float32(method, values, norm, curvature):
    layer, norm, Lf = UnrolledLayer(2, method), 10**norm, 10**curvature * (method in WITH_F)
    for parameter, value in zip(layer.parameters(), values, strict=False):
        parameter.data.fill_(value)
    f, g = (
        SquaredL2(1.0, Lf) if Lf else None,
        None if method in ("papc", "linearised-alm") else SquaredL2(),
    )
    l, Ll = (SquaredL2(weight=0.5), 2.0) if method == "papc" else (None, 0.0)
    result = layer.solve(Problem(f, g, Equals(1.0), norm * torch.eye(2), l), torch.ones(1, 2))
    assert used(method, result.steps, norm**2, Lf, Ll) < 1
    assert result.x.isfinite().all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", [GAFBALayer, PAPCLayer, TVLayer])
def test_wild_training(kind, sign):
    layer, y = kind(3), torch.rand(1, 1, 4, 4)
    inputs = (y,) if kind is TVLayer else (Problem(f=SquaredL2(y), h=L1()), y)
    optimiser = torch.optim.SGD(layer.parameters(), lr=10)
    for _ in range(100):
        optimiser.zero_grad()
        (sign * layer.solve(*inputs).steps["tau"].sum()).backward()
        optimiser.step()
    constants = (8 * math.cos(math.pi / 8) ** 2, 0) if kind is TVLayer else (1, 1)
    assert used(layer.method.name, layer.solve(*inputs).steps, *constants) < 1


@pytest.mark.parametrize(("kind", "edge"), [(GAFBALayer, 1.392305), (PAPCLayer, 4 / 3)])
def test_training_gets_within_two_percent_of_the_edge(kind, edge):
    layer, problem = kind(1), Problem(h=L1())
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        steps = layer.solve(problem, torch.ones(1, 2)).steps
        (-(product := steps["tau"] * steps["sigma"])).backward()
        optimiser.step()
    assert 0.98 * edge < product < edge


def test_per_iteration_steps_end_in_a_fixed_tail():
    layer = GAFBALayer(12, per_iteration=True)
    torch.nn.init.normal_(layer.steps.tau)
    taus = [
        layer.solve(Problem(h=L1()), zeros(1, 2), iterations=k).steps["tau"].item()
        for k in (1, 2, 10, 12, 50)
    ]
    assert taus[0] != taus[1] and taus[2] == taus[3] == taus[4]


@pytest.mark.parametrize(
    ("method", "steps", "message"),
    [
        ("papc", {"tau": 1.0, "sigma": 1.4}, r"tau·sigma·L = 1\.4, the bound = 1\.33"),
        ("papc", {"tau": 2.0}, "tau·Lf < 2"),
        ("gafba", {"alpha": 1.5}, "0 ≤ alpha ≤ 1"),
        ("gafba", {"sigma": -1.0}, "0 < sigma"),
        ("gafba", {"tau": math.nan}, "0 < tau"),
    ],
)
def test_fixed_steps_outside_are_refused(method, steps, message):
    with pytest.raises(StepsizeError, match=message):
        solve(Problem(f=SquaredL2(), h=L1()), randn(1, 2), method, steps=steps)


@pytest.mark.parametrize("inner", ["papc", "condat-vu"])
@given(
    values=st.lists(extreme, min_size=2, max_size=2),
    rho=st.floats(0.1, 1.99),
    curvature=st.floats(-6, 6),
)
def test_relaxed_steps_are_inside_in_float32(inner, values, rho, curvature):
    layer, Lf = UnrolledLayer(2, Relaxed(inner, rho), metric="identity"), 10**curvature
    for parameter, value in zip(layer.parameters(), values, strict=True):
        parameter.data.fill_(value)
    steps = layer.solve(Problem(f=SquaredL2(1.0, Lf), h=Equals(1.0)), torch.ones(1, 2)).steps
    tau, sigma = steps["tau"].item(), steps["sigma"].item()
    smooth = tau * Lf / 2 / min(1, 2 - rho)
    assert 0 < smooth < 1 and 0 < tau * sigma < (1 if inner == "papc" else 1 - smooth)
