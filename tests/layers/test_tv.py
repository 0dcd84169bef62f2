"""TVLayer and TVProx against cvxpy, closed forms and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    close,
    dense,
    differences,
    gradcheck_module,
    minimiser,
    rand,
    randn,
    scramble,
    tensor,
    total_variation,
    tv_denoised,
)

from torchpd import ConvergenceWarning, Status
from torchpd.layers import TVLayer, TVProx
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon

T = tensor([0, 1]).reshape(1, 1, 1, 2)
SOLVERS = {
    f"{name} {backend}": lambda build=build, backend=backend, **options: build(
        backend=backend, **options
    )
    for name, build in {
        "layer": lambda **o: TVLayer(400, **o),
        "prox": lambda **o: TVProx(1e-9, **o),
    }.items()
    for backend in ("eager", "fused")
}
every_solver = pytest.mark.parametrize("build", SOLVERS.values(), ids=SOLVERS)
both_norms = pytest.mark.parametrize("isotropic", [True, False])


@every_solver
@both_norms
def test_matches_cvxpy_with_a_weight_map(build, isotropic):
    y, weight = rand(1, 1, 5, 6), 0.15 * rand(5, 6)
    close(build(isotropic=isotropic)(y, weight=weight), tv_denoised(y, weight, isotropic), 5e-5)


@every_solver
@both_norms
def test_closed_forms_and_no_leaked_state(build, isotropic):
    solver = build(isotropic=isotropic)
    for _ in range(2):
        weight = tensor([0, 0.1, 0.3, 1], requires_grad=True)
        x = solver(T.expand(4, 1, 1, 2), weight=weight).flatten(1)
        close(x, [[0, 1], [0.1, 0.9], [0.3, 0.7], [0.5, 0.5]])
        close(torch.autograd.grad(x[:, 0].sum(), weight)[0], [1, 1, 1, 0])
        solver(rand(1, 1, 3, 3).requires_grad_(), weight=0.1).sum().backward()


@every_solver
@both_norms
@pytest.mark.parametrize("weight", [0.0, 0.1])
def test_constant_image(build, isotropic, weight):
    y, weight = (
        torch.full((1, 1, 4, 5), 0.5).double().requires_grad_(),
        tensor(weight, requires_grad=True),
    )
    build(isotropic=isotropic)(y, weight=weight).sum().backward()
    close(y.grad, 1.0)
    close(weight.grad, 0.0)


@every_solver
def test_nan_stays_in_its_sample(build):
    y, solver, weight = rand(2, 1, 4, 4), build(), tensor(0.1, requires_grad=True)
    y[1, 0, 0, 0] = torch.nan
    both, alone = solver.solve(y, weight=weight), solver.solve(y[:1], weight=weight)
    assert both.status[1] == Status.NONFINITE and both.x[1].isnan().all()
    close(*(torch.autograd.grad(r.x[0].square().sum(), weight)[0] for r in (both, alone)), 1e-9)


@both_norms
@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
def test_layer_gradcheck(isotropic, backend, backward):
    layer = TVLayer(6, rand(3, 4) / 5, isotropic, backend, per_iteration=True, backward=backward)
    assert gradcheck_module(scramble(layer.double()), lambda layer, y: layer(y), rand(2, 1, 3, 4))


@both_norms
@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_prox_gradcheck(isotropic, backend):
    prox = TVProx(1e-11, isotropic=isotropic, backend=backend)
    inputs = rand(2, 1, 4, 4).requires_grad_(), (0.05 + rand(4, 4) / 10).requires_grad_()
    assert torch.autograd.gradcheck(prox, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def test_prox_statuses():
    result = TVProx(1e-12, 300).solve(T.float(), 0.1)
    close(result.x.flatten(), [0.1, 0.9], 1e-5)
    assert result.converged.item() == (result.residual.item() <= 1e-12)
    with pytest.warns(ConvergenceWarning):
        TVProx(max_iter=3)(rand(1, 1, 8, 8), 0.1)


@given(
    st.integers(0, 1000), st.floats(-6, 6), st.floats(-3, 2), st.integers(1, 20), st.integers(1, 20)
)
def test_prox_at_any_scale(seed, scale, weight, height, width):
    torch.manual_seed(seed)
    y, scale, weight = rand(1, 1, height, width), 10**scale, 10**weight
    result = TVProx().solve((scale * y).float(), scale * weight)
    assert result.converged.all()
    close(result.x / scale, TVProx(1e-8)(y, weight), 1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Convolution(rand(3, 2) / 3),
        lambda: Convolution(rand(3, 3) / 4, "reflect"),
        lambda: Mask(1.0 * (rand(4, 6) > 0.2) + 0.3),
        lambda: Downsample(2),
        lambda: Radon((4, 6), 6),
    ],
)
def test_operators_match_cvxpy(build):
    operator, truth, x = build(), rand(1, 1, 4, 6), cp.Variable(24)
    y = operator(truth)
    fit = cp.sum_squares(dense(operator, truth).numpy() @ x - y.flatten().numpy()) / 2
    objective = fit + total_variation(x, (4, 6), 0.02)
    minimiser(x, objective)
    best, x.value = objective.value, TVLayer(1500)(y, operator, 0.02).detach().flatten().numpy()
    assert objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("variant", ["l1", "poisson", "bounds", "huber", "tgv"])
def test_variants_match_cvxpy(variant, blurred):
    operator = Convolution(tensor([[0.7, 0.2], [0.1, 0]])) if blurred else None
    y, x, (down, across) = 0.1 + rand(1, 1, 4, 4), cp.Variable(16), differences(4, 4)
    image, data = dense(operator, y).numpy() @ x if blurred else x, y.flatten().numpy()
    fit, penalty, constraints = (
        cp.sum_squares(image - data) / 2,
        total_variation(x, (4, 4), 0.3),
        [],
    )
    options = {"data": variant}
    if variant == "l1":
        fit = cp.norm1(image - data)
    elif variant == "poisson":
        fit = cp.sum(image - cp.multiply(data, cp.log(image)))
    elif variant == "bounds":
        options, constraints = {"bounds": (0.55, 0.6)}, [x >= 0.55, x <= 0.6]
    elif variant == "huber":
        lengths = cp.norm(cp.vstack([down @ x, across @ x]), axis=0)
        options, penalty = {"huber": 0.1}, 0.3 * cp.sum(cp.huber(lengths, 0.1)) / 0.2
    else:
        u, v = cp.Variable(16), cp.Variable(16)
        row, column = np.indices((4, 4)).reshape(2, -1)
        # Only differences that lie wholly in the image count.
        rows, columns = (sp.diags(1.0 * ((i > 0) & (i < 3))) for i in (row, column))
        u, v = cp.multiply(row < 3, u), cp.multiply(column < 3, v)
        shear = rows @ columns @ (across.T @ u + down.T @ v) / 2
        first = cp.norm(cp.vstack([down @ x - u, across @ x - v]), axis=0)
        bends = [rows @ down.T @ u, shear, shear, columns @ across.T @ v]
        second = cp.norm(cp.vstack(bends), axis=0)
        options, penalty = {"tgv": 0.5}, 0.3 * cp.sum(first + 0.5 * second)
    with torch.no_grad():
        found = TVLayer(6000 if variant == "l1" else 2000, 0.3, **options)(y, operator)
    close(found.flatten(), minimiser(x, fit + penalty, constraints), 2e-3)


def test_coupled_colour_complex_images_and_volumes():
    y, x = rand(1, 2, 3, 4), cp.Variable((2, 12))
    lengths = cp.norm(cp.vstack([x @ D.T for D in differences(3, 4)]), axis=0)
    expected = minimiser(
        x, cp.sum_squares(x - y.reshape(2, 12).numpy()) / 2 + 0.1 * cp.sum(lengths)
    )
    close(TVLayer(500, coupled=True)(y).reshape(2, 12), expected, 1e-4)
    close(TVProx(coupled=True)(y, 0.1).reshape(2, 12), expected, 1e-4)
    image, full = torch.complex(y[:, :1], y[:, 1:]), MRI(torch.ones(3, 4))
    for found in (TVLayer(500)(image), TVLayer(500)(full(image), full)):
        close(torch.view_as_real(found).reshape(12, 2).T, expected, 1e-4)
    volume = y[:, :1, None].expand(1, 1, 3, 3, 4)
    close(TVLayer(500)(volume), tv_denoised(y[:, :1], 0.1)[:, :, None], 1e-4)


def test_gradient_reaches_the_kernel():
    layer = TVLayer(4).double()
    call = lambda layer, y, kernel: layer(y, Convolution(kernel))  # noqa: E731
    assert gradcheck_module(layer, call, rand(1, 1, 4, 4), rand(2, 3), fast_mode=True)


def test_moves_and_a_new_mask():
    layer, y = TVLayer(5).to(torch.float64), randn(1, 1, 4, 4)
    first, second = (layer(y, Mask(rand(4, 4) > 0.5)) for _ in range(2))
    assert first.dtype == torch.float64 and not torch.allclose(first, second)
    assert layer(y.float(), Mask(rand(4, 4))).dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TVLayer(5)(torch.rand(4, 4)), ValueError, r"y must have shape \(B, C, H, W\)"),
        (
            lambda: TVLayer(5)(torch.ones(1, 1, 4, 4, dtype=torch.uint8)),
            TypeError,
            "floating-point",
        ),
        (lambda: TVLayer(5)(np.ones((1, 1, 4, 4))), TypeError, "must be a tensor"),
        (lambda: TVLayer(5, -0.1), ValueError, "weight must be non-negative"),
        (lambda: TVLayer(5)(T, weight=-torch.ones(1)), ValueError, "weight must be non-negative"),
        (lambda: TVLayer(5)(T, weight=torch.ones(3, 3)), ValueError, "does not broadcast"),
        (lambda: TVLayer(5, None)(T), ValueError, "needs weight"),
        (lambda: TVLayer(0), ValueError, "iterations"),
        (lambda: TVLayer(5, backend="fused", huber=0.1)(T), ValueError, "does not apply"),
        (lambda: TVProx()(T, -1), ValueError, "weight"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("shape", [(12,), (9, 11), (4, 5, 6)])
@pytest.mark.parametrize("start", ["ramp", "zero"])
def test_tgv_leaves_a_ramp_unbent(shape, start):
    axes = torch.meshgrid([torch.arange(n).double() for n in shape], indexing="ij")
    ramp = sum(axis / (10 + 7 * k) for k, axis in enumerate(axes))[None, None]
    count, x0 = (5, ramp) if start == "ramp" else (1500, 0 * ramp)
    with torch.no_grad():
        close(TVLayer(count, 0.2, tgv=1.5)(ramp, x0=x0), ramp, 1e-3)
