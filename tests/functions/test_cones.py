"""Entropies, and the cones that CVXPY emits."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close, minimiser, rand, randn, tensor, zeros

from torchpd import Problem, solve
from torchpd import functions as fn
from torchpd._backends.programs.cones import FusedCones

REFERENCE = np.array([0.5, 1.0, 3.0])
PRODUCT = fn.ProductCone(1, 2, [3, 1, 4, 3], [2, 3], 2, [0.3, 0.8])
LENGTH = 35

# Each function of rows of three entries, and cvxpy's objective or constraints for it.
CASES = {
    "entropy": (fn.Entropy(0.7), lambda x: -0.7 * cp.sum(cp.entr(x))),
    "divergence": (
        fn.KullbackLeibler(tensor(REFERENCE), 2.0),
        lambda x: 2 * cp.sum(cp.kl_div(x, np.broadcast_to(REFERENCE, x.shape))),
    ),
    "log-sum-exp": (fn.LogSumExp(3.0), lambda x: 3 * cp.log_sum_exp(x)),
    "exponential": (fn.ExponentialCone(), lambda x: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])]),
    "power": (fn.PowerCone(0.3), lambda x: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], 0.3)]),
}


@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_match_cvxpy(name):
    function, model = CASES[name]
    v, x = randn(1, 12, 3), cp.Variable((12, 3))
    term, constraints = (0, model(x)) if isinstance(model(x), list) else (model(x), [])
    found = function.prox(v, 0.6)
    close(found, minimiser(x, 0.6 * term + cp.sum_squares(x - v[0].numpy()) / 2, constraints), 1e-4)
    x.value = found[0].numpy()
    close(function(found), float(getattr(term, "value", 0)), 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_prox_gradients(name):
    function = CASES[name][0]
    inputs = randn(2, 8, 3, requires_grad=True), tensor([0.4, 0.9], requires_grad=True)
    assert torch.autograd.gradcheck(lambda v, s: function.prox(v, s) + s[0], inputs, fast_mode=True)
    corners = torch.cartesian_prod(*[tensor([-1e3, -1, 0, 1])] * 3)[None].requires_grad_()
    assert torch.autograd.grad(function.prox(corners, 0.5).sum(), corners)[0].isfinite().all()


def test_gradients_reach_the_weights_the_reference_and_the_power():
    v, inputs = randn(2, 5, 3), [(0.2 + 0.6 * rand(k)).requires_grad_() for k in (2, 3, 5)]

    def proxes(weight, reference, alpha):
        functions = fn.KullbackLeibler(reference, weight), fn.LogSumExp(weight), fn.PowerCone(alpha)
        return torch.stack([function.prox(v, 0.5) for function in functions])

    assert torch.autograd.gradcheck(proxes, inputs, fast_mode=True)


def gauge(v, alpha, polar):
    """By how much `v`, moved inward by rounding, is outside a cone of three entries."""
    x, y, z = v.unbind(-1)
    if alpha is None:
        x, y, z = (y - x, x, -z) if polar else (x, y, z)
        return x - 1e-9 - (y + 1e-9) * ((z + 1e-9) / (y + 1e-9)).log()
    x, y = (-x / alpha, -y / (1 - alpha)) if polar else (x, y)
    return z.abs() - (x + 1e-9) ** alpha * (y + 1e-9) ** (1 - alpha)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("alpha", [None, 0.02, 0.5])
def test_a_projection_splits_points_of_any_shape_into_the_cone_and_its_polar(alpha, fused):
    cones = fn.ProductCone(exponential=1) if alpha is None else fn.ProductCone(power=[alpha])
    v = randn(3000, 3) * 10 ** (-8 * rand(3000, 3)) * (rand(3000, 3) > 0.05) + 1e-30
    size = v.norm(dim=1, keepdim=True)
    point = (FusedCones.of(cones) if fused else cones).project(v) / size
    normal = v / size - point
    close((point * normal).sum(1), 0.0, 1e-9)
    assert (gauge(point, alpha, False) <= 1e-7).all() and (gauge(normal, alpha, True) <= 1e-7).all()
    close(cones.project((v / size).float()).double(), point, 1e-4)


def test_a_product_matches_cvxpy():
    v, x = randn(1, LENGTH), cp.Variable(LENGTH)
    constraints = [x[0] == 0, x[1:3] >= 0, x[6] >= 0]
    constraints += [cp.norm(x[i + 1 : j]) <= x[i] for i, j in ((3, 6), (7, 11), (11, 14))]
    for first, side in ((14, 2), (17, 3)):
        X = cp.Variable((side, side), PSD=True)
        for k, (j, i) in enumerate(zip(*np.triu_indices(side), strict=True)):
            constraints.append(x[first + k] == X[i, j] * (1 if i == j else 2**0.5))
    constraints.append(cp.ExpCone(x[23:29:3], x[24:29:3], x[25:29:3]))
    constraints.append(cp.PowCone3D(x[29::3], x[30::3], x[31::3], [0.3, 0.8]))
    close(PRODUCT.project(v), minimiser(x, cp.sum_squares(x - v[0].numpy()), constraints), 1e-4)


@pytest.mark.parametrize("fused", [False, True])
def test_spectra_and_gradients_match_finite_differences(fused):
    cones = FusedCones.of(PRODUCT) if fused else PRODUCT
    v, direction = randn(60, LENGTH, requires_grad=True), randn(60, LENGTH)
    with torch.no_grad():
        expected = (
            PRODUCT.project(v + 1e-6 * direction) - PRODUCT.project(v - 1e-6 * direction)
        ) / 2e-6
        for spectrum in cones._spectra(v):
            entries = spectrum.entries
            close(spectrum.times(direction[:, entries, None])[..., 0], expected[:, entries])
    close(cones.project(v), PRODUCT.project(v), 1e-10)
    close(torch.autograd.grad(cones.project(v), v, direction)[0], expected)


def test_a_long_cone_has_a_gradient_without_its_eigenvectors():
    v = randn(1, 200_000, requires_grad=True)
    found, expected = (
        torch.autograd.grad(cone.project(v)[:, :5].sum(), v)[0]
        for cone in (FusedCones.of(fn.ProductCone(second_order=[200_000])), fn.SecondOrderCone())
    )
    close(found, expected, 1e-12)


@pytest.mark.parametrize("form", ["entropy", "divergence", "log-sum-exp", "cones"])
def test_four_statements_of_the_softmax_and_their_implicit_gradients(form):
    y, probe, ones = randn(2, 4, requires_grad=True), randn(2, 4), torch.ones(1, 4).double()
    if form == "log-sum-exp":  # with this linear term it is least wherever softmax(x) = softmax(y)
        problem = Problem(fn.LogSumExp() + fn.Linear(-y.softmax(1)), h=fn.Equals(0.0), K=ones)
        x = solve(problem, zeros(2, 4)).x.softmax(1)
    elif form == "cones":  # (t, x, 1) is in the cone if t ≤ −x·log x
        K, apex = zeros(13, 8), tensor([1] + [0, 0, -1] * 4)
        K[0, :4], K[2::3, :4], K[1::3, 4:] = 1, torch.eye(4), torch.eye(4)
        h = fn.Shifted(fn.ProductCone(1, exponential=4), apex)
        f = fn.Linear(-torch.cat([y, ones.expand(2, 4)], 1))
        x = solve(Problem(f=f, h=h, K=K), zeros(2, 8)).x[:, :4]
    else:
        f, g = (
            (fn.Linear(-y), fn.Entropy())
            if form == "entropy"
            else (None, fn.KullbackLeibler(y.exp()))
        )
        x = solve(Problem(f, g, fn.Equals(1.0), ones), zeros(2, 4)).x
    close(x, y.softmax(1), 1e-5)
    close(torch.autograd.grad(x, y, probe)[0], torch.autograd.grad(y.softmax(1), y, probe)[0], 1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.PowerCone(1.0), "below 1"),
        (lambda: fn.ProductCone(power=[0.0]), "strictly between"),
        (lambda: fn.ProductCone(second_order=3), "must be a list"),
        (lambda: fn.KullbackLeibler(-1.0), "reference must be non-negative"),
        (lambda: fn.ExponentialCone().project(zeros(2, 4)), r"needs shape \(B, ..., 3\)"),
        (lambda: PRODUCT.project(zeros(2, 4)), rf"need shape \(B, {LENGTH}\)"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
