import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, minimiser, randn, tensor

from torchpd import functions as fn
from torchpd.operators import Convolution, Downsample, Mask, Matrix, Radon

N = 4
rng = np.random.default_rng(0)
C, M, SIGNS = rng.normal(size=(N, N)), rng.normal(size=(3, N)), np.sign(rng.normal(size=(N, N)))
c, signs, counts = tensor(C), tensor(SIGNS), tensor(np.abs(C))
row_norms = lambda x: cp.norm(x, 2, axis=1)  # noqa: E731

# Each function of a 4 × 4 matrix, and cvxpy's objective or constraints for it.
CASES = {
    "zero": (fn.Zero(), lambda x: 0),
    "l1": (fn.L1(0.7), lambda x: 0.7 * cp.sum(cp.abs(x))),
    "l1 map": (fn.L1(counts), lambda x: cp.sum(cp.multiply(np.abs(C), cp.abs(x)))),
    "l2": (fn.L2(0.7), lambda x: 0.7 * cp.norm(x, "fro")),
    "linf": (fn.LInf(2.0), lambda x: 2 * cp.max(cp.abs(x))),
    "l21": (fn.L21(0.7), lambda x: 0.7 * cp.sum(row_norms(x))),
    "huber": (fn.Huber(0.5, 2.0), lambda x: 2 * cp.sum(cp.huber(x, 0.5))),
    "group huber": (fn.Huber(0.5, 2.0, dim=2), lambda x: 2 * cp.sum(cp.huber(row_norms(x), 0.5))),
    "elastic": (fn.ElasticNet(0.5, 2.0), lambda x: 0.5 * cp.sum(cp.abs(x)) + cp.sum_squares(x)),
    "nuclear": (fn.Nuclear(0.7), lambda x: 0.7 * cp.normNuc(x)),
    "poisson": (fn.Poisson(counts), lambda x: cp.sum(x - cp.multiply(np.abs(C), cp.log(x)))),
    "squares": (fn.SquaredL2(c, 3.0), lambda x: 1.5 * cp.sum_squares(x - C)),
    "least squares": (
        fn.SquaredL2(1.0, 2.0, Matrix(tensor(M))),
        lambda x: cp.sum_squares(x @ M.T - 1),
    ),
    "quadratic": (
        fn.Quadratic(tensor(M.T @ M), c),
        lambda x: cp.sum_squares(x @ M.T) / 2 + cp.sum(cp.multiply(C, x)),
    ),
    "linear": (fn.Linear(c), lambda x: cp.sum(cp.multiply(C, x))),
    "logistic": (
        fn.Logistic(signs, 3.0),
        lambda x: 3 * cp.sum(cp.logistic(-cp.multiply(SIGNS, x))),
    ),
    "hinge": (fn.Hinge(signs), lambda x: cp.sum(cp.pos(1 - cp.multiply(SIGNS, x)))),
    "shifted": (2 * fn.Shifted(fn.L1(), c), lambda x: 2 * cp.sum(cp.abs(x - C))),
    "box": (fn.Box(-0.5, counts), lambda x: [x >= -0.5, x <= np.abs(C)]),
    "equals": (fn.Equals(c), lambda x: [x == C]),
    "ball": (fn.Ball(0.8, c), lambda x: [cp.norm(x - C, "fro") <= 0.8]),
    "l1 ball": (fn.Ball(0.8, p=1), lambda x: [cp.sum(cp.abs(x)) <= 0.8]),
    "cube": (fn.Ball(0.8, p=math.inf), lambda x: [cp.abs(x) <= 0.8]),
    "simplex": (fn.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "half-space": (fn.HalfSpace(c, -9.0), lambda x: [cp.sum(cp.multiply(C, x)) <= -9]),
    "cone": (fn.SecondOrderCone(), lambda x: [row_norms(x[:, 1:]) <= x[:, 0]]),
    "semidefinite": (fn.SemidefiniteCone(), lambda x: [x == x.T, x >> 0]),
}
COMPLEX = [
    "l1",
    "l2",
    "linf",
    "l21",
    "huber",
    "elastic",
    "nuclear",
    "squares",
    "ball",
    "semidefinite",
]


@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_match_cvxpy(name):
    function, model = CASES[name]
    v, x = randn(1, N, N), cp.Variable((N, N))
    term, constraints = (0, model(x)) if isinstance(model(x), list) else (model(x), [])
    expected = minimiser(x, 0.6 * term + cp.sum_squares(x - v[0].numpy()) / 2, constraints)
    found = function.prox(v, 0.6)
    close(found, expected, 1e-4)
    x.value = found[0].numpy()
    close(function(found), float(getattr(term, "value", 0)), 1e-9)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(n, torch.float64) for n in CASES] + [(n, torch.complex128) for n in COMPLEX],
)
@given(seed=st.integers(0, 10_000), log_step=st.floats(-3, 3), log_scale=st.floats(-3, 3))
def test_moreau_identity_and_optimality(name, dtype, seed, log_step, log_scale):
    torch.manual_seed(seed)
    function, step = CASES[name][0], 10**log_step
    v, other = 10**log_scale * randn(2, 3, N, N, dtype=dtype)
    p = function.prox(v, step)
    size = v.abs().max().item() + step + 1
    close(p + step * function.prox_conjugate(v / step, 1 / step), v, 1e-10 * size)
    # (v − p)/step is a subgradient at p: its plane lies under the function at any other point.
    u = function.prox(other, step)
    plane = function(p) + ((v - p).conj() * (u - p)).real.sum((1, 2)) / step
    assert (function(u) >= plane - 1e-9 * size**2 / step).all()


@pytest.mark.parametrize("name", CASES)
def test_prox_gradients(name):
    function = CASES[name][0]
    inputs = randn(2, N, N, requires_grad=True), tensor([0.4, 0.9], requires_grad=True)
    assert torch.autograd.gradcheck(lambda v, s: function.prox(v, s) + s[0], inputs, fast_mode=True)
    for point in (torch.zeros(1, N, N), torch.eye(N)[None]):
        point = point.double().requires_grad_()
        total = (function.prox(point, 0.5) + function.prox_conjugate(point, 0.5) + point).sum()
        assert torch.autograd.grad(total, point)[0].isfinite().all()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[0].is_smooth()])
def test_gradient_and_lipschitz_constant(name):
    function, (x, u) = CASES[name][0], 0.3 * randn(2, 5, N, N)
    close(function.gradient(x), torch.func.grad(lambda p: function(p).sum())(x), 1e-12)
    change = (function.gradient(x) - function.gradient(u)).norm(dim=(1, 2))
    assert (change <= function.lipschitz(x) * (x - u).norm(dim=(1, 2)) + 1e-12).all()


@pytest.mark.parametrize(
    "operator", [Mask(counts > 0.5), Convolution(c[:3, :2]), Downsample(2), Radon(N, 3)]
)
def test_exact_least_squares_prox(operator):
    v = randn(2, 1, N, N)
    function = fn.SquaredL2(torch.randn_like(operator(v)), 2.0, operator)
    x = function.prox(v, 0.7)
    close(x + 0.7 * function.gradient(x), v, 1e-12)


def test_shifted_function_at_its_centre():
    function = fn.Shifted(fn.L1(), c)
    close(function(c[None]), 0.0)
    close(function.prox(c[None], 1.0), c)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.L1(-1.0), "weight must be non-negative"),
        (lambda: fn.Box(1.0, 0.0), "lower ≤ upper"),
        (lambda: fn.Quadratic(-torch.eye(2)), "not convex"),
        (lambda: fn.Hinge(torch.zeros(2)), "labels"),
        (lambda: fn.L1(torch.ones(5))(torch.ones(2, 3)), "does not broadcast"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
