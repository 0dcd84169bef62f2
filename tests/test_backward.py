"""The backward pass differentiates the forward pass that ran, whatever happened in between."""

import pytest
import torch
import torch.nn.functional as F
from support import close, rand, randn, zeros
from torch import nn

from torchpd import Problem, solve
from torchpd._engine.autodiff import implicit
from torchpd.functions import L1, Box, Function, Proximable, Quadratic, Smooth, SquaredL2
from torchpd.layers import GAFBALayer, QPLayer, TVLayer, TVProx
from torchpd.operators import Convolution, Mask, Radon

EDITED = "modified by an inplace operation"


def lasso(backward, metric="auto"):
    def call(w, b, A, x0):
        problem = Problem(f=SquaredL2(b, operator=A), g=L1(w))
        return solve(problem, x0, "gafba", 1e-3, backward=backward, metric=metric).x

    return call, [0.3 * rand(2), randn(2, 6), randn(6, 3), randn(2, 3)]


def closures(backward):
    def call(w, b, cap):
        f = Smooth(lambda x: (w * x - b).cosh().log().sum(1) + x.square().sum(1), 3.0)
        g = Proximable(lambda v, step: v.minimum(cap[0]))
        return solve(Problem(f, g), zeros(2, 3), tol=1e-3, backward=backward).x

    return call, [rand(3), randn(2, 3), 0.1 * rand(1, 3)]


def bounded():
    def call(q, P, A, upper):
        return solve(Problem(f=Quadratic(P, q), h=Box(None, upper), K=A), zeros(2, 3)).x

    return call, [randn(2, 3), torch.diag(1 + rand(3)), randn(2, 3), -rand(2)]


def program():
    return lambda q, P, A, upper: QPLayer()(P, q, A, None, upper), bounded()[1]


def image(kind, backward="unroll"):
    def call(w, y, *held):
        return TVLayer(4, backward=backward)(y, kind(*held) if held else None, w)

    held = {None: [], Convolution: [rand(3, 3)], Mask: [rand(6, 6)]}[kind]
    return call, [0.1 * rand(2), rand(2, 1, 6, 6), *(nn.Parameter(t, False) for t in held)]


def scan():
    tensors = [0.1 * rand(2), rand(2, 1, 6, 6), nn.Parameter(rand(2), False)]
    return lambda w, x, angles: TVLayer(4)((A := Radon(6, angles))(x), A, w), tensors


CASES = {
    "implicit": lambda: lasso("implicit"),
    "checkpoint": lambda: lasso("checkpoint"),
    "implicit closures": lambda: closures("implicit"),
    "checkpoint closures": lambda: closures("checkpoint"),
    "metric": bounded,
    "qp": program,
    "prox": lambda: (lambda w, y: TVProx(1e-3)(y, w), image(None)[1]),
    "denoise": lambda: image(None),
    "deblur": lambda: image(Convolution),
    "ct": scan,
    "inpaint": lambda: image(Mask, "checkpoint"),
}


def gradient(call, tensors, edited=None):
    """In the first of the tensors, after an edit to one of them."""
    tensors = [type(t)(t.clone(), False) if type(t) is nn.Parameter else t.clone() for t in tensors]
    loss = call(tensors[0].requires_grad_(), *tensors[1:]).pow(3).sum()
    if edited is not None:
        tensors[edited].detach().uniform_(-2, 2)
    return torch.autograd.grad(loss, tensors[0])[0]


@pytest.mark.parametrize("case", CASES)
def test_an_edit_before_the_backward_pass_gives_the_gradient_or_an_error(case):
    call, tensors = CASES[case]()
    expected = gradient(call, tensors)
    assert expected.any()
    for edited in range(len(tensors)):
        try:
            close(gradient(call, tensors, edited), expected, 1e-12)
        except RuntimeError as error:
            assert EDITED in str(error)


def test_a_checkpoint_takes_a_smooth_function():
    tensors = closures("unroll")[1]
    close(*(gradient(closures(way)[0], tensors) for way in ("checkpoint", "unroll")), 1e-12)


def test_a_solution_keeps_small_data_and_watches_large_data(monkeypatch):
    call, tensors = lasso("implicit", "identity")  # a metric works on scaled copies of the data
    close(gradient(call, tensors, edited=1), gradient(call, tensors), 0)
    monkeypatch.setattr(implicit, "LARGEST_CLONE", 10)
    with pytest.raises(RuntimeError, match=EDITED):
        gradient(call, tensors, edited=1)


@pytest.mark.parametrize("backward", ["implicit", "checkpoint"])
def test_a_term_may_write_its_own_state_and_the_caller_the_answer(backward):
    class Counted(Function):
        def __init__(self):
            self.calls, self.inner = torch.zeros(()), nn.Module()
            self.inner.calls = torch.zeros(())

        def prox(self, v, step):
            self.calls.add_(1), self.inner.calls.add_(1)
            return v.relu()

    z = randn(2, 3).requires_grad_()
    problem = Problem(SquaredL2(z), Counted())
    first, second = (solve(problem, zeros(2, 3), backward=backward).x for _ in range(2))
    first.add_(second).sum().backward()
    close(z.grad, 2.0 * (z > 0), 1e-5)


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_a_checkpoint_draws_the_same_random_numbers_again(tol):
    z, g = randn(2, 8).requires_grad_(), Proximable(lambda v, step: F.dropout(v, 0.3).tanh())
    found = []
    for backward in ("unroll", "checkpoint"):
        torch.manual_seed(1)
        layer = GAFBALayer(9, backward=backward, tol=tol, max_iter=25)
        x = layer.solve(Problem(SquaredL2(z), g), zeros(2, 8)).x
        found.append((torch.autograd.grad(x.sum(), z)[0], rand(3)))
    for ours, expected in zip(*found, strict=True):
        close(ours, expected, 1e-12)
