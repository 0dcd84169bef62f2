"""Small helpers, and oracles that share no code with torchpd."""

import copy

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from torchpd import Problem
from torchpd.functions import ElasticNet, Equals, Huber, Linear, SquaredL2
from torchpd.layers import TVLayer
from torchpd.methods._registry import METHODS
from torchpd.operators import MRI, Convolution, Downsample, Mask, Matrix, Radon

ALL_METHODS = list(METHODS)
IMAGE_OPERATORS = {  # for images of 8 × 8
    "none": lambda: None,
    "blur": lambda: Convolution(rand(3, 3)),
    "mask": lambda: Mask(rand(8, 8) > 0.3),
    "downsample": lambda: Downsample(2),
    "mri": lambda: MRI(rand(8) > 0.3, torch.randn(2, 8, 8, dtype=torch.complex128)),
    "ct": lambda: Radon(8, 8),
}


def randn(*shape, **options):
    return torch.randn(*shape, **{"dtype": torch.float64, **options})


def rand(*shape, **options):
    return torch.rand(*shape, dtype=torch.float64, **options)


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64)


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def close(actual, expected, atol=1e-6, rtol=0.0):
    expected = expected if isinstance(expected, torch.Tensor) else torch.tensor(np.array(expected))
    torch.testing.assert_close(
        actual, expected.to(actual.dtype).expand_as(actual), atol=atol, rtol=rtol
    )


def minimiser(variable, objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return torch.tensor(variable.value)


def differences(height, width):
    """The vertical and horizontal difference matrices on a flattened image."""

    def line(n):
        return sp.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1])

    return sp.kron(line(height), sp.eye(width)), sp.kron(sp.eye(height), line(width))


def total_variation(x, shape, weight, isotropic=True):
    pairs = cp.vstack([D @ x for D in differences(*shape)])
    return cp.sum(cp.multiply(weight, cp.norm(pairs, 2 if isotropic else 1, axis=0)))


def tv_denoised(y, weight, isotropic=True):
    x = cp.Variable(y.numel())
    weight = torch.as_tensor(weight, dtype=torch.float64).expand_as(y).flatten().numpy()
    fit = cp.sum_squares(x - y.flatten().numpy()) / 2
    return minimiser(x, fit + total_variation(x, y.shape[-2:], weight, isotropic)).reshape(y.shape)


def dense(operator, like):
    """The matrix of `operator` on one sample shaped like `like`."""
    basis = torch.eye(like[0].numel(), dtype=like.dtype).reshape(-1, 1, *like.shape[1:])
    return torch.stack([operator(column).flatten() for column in basis], 1)


def scramble(module, scale=0.5):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(scale * torch.randn_like(parameter))
    return module


def gradcheck_module(module, call, *inputs, **options):
    """Check `call(module, *inputs)` in the inputs and in every parameter."""
    inputs = [value.clone().requires_grad_() for value in inputs]
    count = len(inputs)
    # gradcheck perturbs its arguments in place, so the module sees the changes.
    return torch.autograd.gradcheck(
        lambda *values: call(module, *values[:count]), (*inputs, *module.parameters()), **options
    )


def outputs(layer, backend, y, weight, **options):
    """The values and gradients of a TV layer on `backend`."""
    layer = copy.deepcopy(layer)
    layer.backend = backend
    result = layer.solve(y, weight=weight, **options)
    loss = result.x.pow(3).sum().real + result.dual.sin().sum().real
    return [result.x, result.dual, *torch.autograd.grad(loss, [y, weight, *layer.parameters()])]


def fused_step_cases():
    """Makers of a TV layer, its `y`, weight and operator: one for each way through the kernels."""

    def case(shape, operator, weights=(), dtype=torch.float64, **options):
        def make(isotropic):
            layer = scramble(TVLayer(4, None, isotropic, metric="identity", **options).double())
            A, x = operator(), torch.rand(shape, dtype=dtype)
            maps = (*shape[:2], 1 if isotropic else len(shape) - 2, *shape[2:])
            weight = 0.2 * rand(*(maps if weights == "maps" else weights or (1,)))
            return layer, (x if A is None else A(x)).requires_grad_(), weight.requires_grad_(), A

        return make

    def blur(*size, **options):
        return lambda: Convolution(rand(*size), **options)

    def scan(*coils):
        sensitivities = torch.rand(coils, dtype=torch.complex128) if coils else None
        return MRI(rand(9, 11) > 0.4, sensitivities)

    complex_maps = {"weights": "maps", "dtype": torch.complex128}
    return {
        "blur": case((1, 1, 38, 42), blur(3, 5), "maps", per_iteration=True),
        "blur by sample": case((2, 2, 7, 6), blur(2, 3, 3), (2,), method="pdhg"),
        "blur in pairs": case((5, 1, 30, 28), blur(3, 3), "maps"),
        "prime width": case((1, 1, 6, 17), blur(3, 3)),
        "odd width": case((2, 1, 6, 35), blur(3, 3), method="gcp-ppa"),
        "bounds": case((1, 2, 9, 5), blur(3, 3, padding="zeros"), bounds=(0.3, 1), method="afba"),
        "blurred frames": case((1, 1, 6, 8), blur(3, dimensions=1)),
        "column": case((1, 1, 20, 1), lambda: Mask(rand(20, 1))),
        "pixel": case((1, 1, 1, 1), lambda: Mask(rand(1, 1))),
        "signal": case((1, 1, 333), lambda: Mask(rand(333)), "maps", backward="checkpoint"),
        "volume": case((1, 1, 13, 4, 5), lambda: Mask(rand(13, 4, 5) > 0.5), "maps"),
        "complex volume": case((2, 1, 3, 4, 5), lambda: None, dtype=torch.complex128),
        "one coil": case((1, 1, 9, 11), scan, **complex_maps),
        "coils": case((2, 1, 9, 11), lambda: scan(3, 9, 11), **complex_maps),
    }


def small_problem(method, A, b):
    """One with a unique solution and multiplier, in the class of `method`."""
    if method == "linearised-alm":
        return Problem(
            f=Linear(A[0]), h=SquaredL2(b @ A), K=Matrix(A.T @ A + torch.eye(A.shape[1]))
        )
    if method == "papc":
        return Problem(f=Huber(0.5) + SquaredL2(), h=Equals(b), K=Matrix(A))
    return Problem(g=ElasticNet(0.3, 1.0), h=Equals(b), K=Matrix(A))
