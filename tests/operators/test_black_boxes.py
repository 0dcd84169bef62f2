import functools
import weakref

import pytest
import torch
from support import close, rand, tensor
from torch import nn
from torch.autograd.function import once_differentiable

from torchpd import Problem, solve
from torchpd.functions import L21, SquaredL2
from torchpd.layers import TVLayer
from torchpd.operators import (
    Convolution,
    Gradient,
    Identity,
    LinearMap,
    Mask,
    Radon,
    Stack,
    check_adjoint,
    with_estimated_norm,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchpd.operators.NormEstimateWarning")
BLUR = Convolution(tensor([[0.1, 0.5, 0.2], [0, 0.2, 0]]), "reflect")


class Unflipped(Convolution):
    def adjoint(self, y):
        return self(y)


WRONG = {
    "by one part in fifty": LinearMap(BLUR, lambda y: 1.02 * BLUR.adjoint(y)),
    "at the border": LinearMap(BLUR, Convolution(BLUR.kernel, "zeros").adjoint),
    "not linear": LinearMap(torch.tanh),
    "a subclass": Unflipped(BLUR.kernel),
    "inside another": Mask(tensor(2.0)) @ LinearMap(BLUR, BLUR),
}


@pytest.mark.parametrize("name", WRONG)
def test_an_estimate_refuses_a_wrong_adjoint(name):
    A, y = WRONG[name], rand(2, 1, 24, 24)
    for call in (
        lambda: TVLayer(2)(y, A),
        lambda: solve(Problem(f=SquaredL2(y, operator=A)), y),
        lambda: with_estimated_norm(A, y),
    ):
        with pytest.raises(ValueError, match="adjoint is wrong"):
            call()


def test_a_sample_with_nan_is_no_wrong_adjoint():
    gains = tensor([2, torch.nan]).reshape(2, 1, 1, 1)
    x = TVLayer(3)(rand(2, 1, 4, 4), LinearMap(gains.mul, gains.mul))
    assert x[0].isfinite().all() and x[1].isnan().all()


@pytest.mark.filterwarnings("error")
def test_the_norm_is_estimated_once():
    calls, y = [], rand(2, 1, 8, 8)
    box = LinearMap(lambda x: calls.append(1) or BLUR(x), BLUR.adjoint)
    A, layer = with_estimated_norm(box, y[:1]), TVLayer(10)
    with pytest.warns(UserWarning, match="with_estimated_norm"):
        expected = layer(y, box)
    calls.clear()
    close(layer(y, A), expected, 1e-12)
    assert len(calls) <= 10 + 9  # the start and the metric take a few, and no probing is repeated
    with pytest.raises(ValueError, match=r"estimated for samples of shape \(1, 8, 8\)"):
        layer(rand(1, 1, 9, 9), A)


class RunningSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.new_ones(()), x.new_zeros(()))
        return torch.from_numpy(x.detach().numpy().cumsum(-1))

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        gradient = gradient * ctx.saved_tensors[0] + ctx.saved_tensors[1]  # as torchkbnufft reads
        return torch.from_numpy(gradient.numpy()[..., ::-1].cumsum(-1)[..., ::-1].copy())


@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
def test_a_custom_autograd_function_needs_no_adjoint(backward):
    y, gain, results = rand(1, 1, 4, 5).requires_grad_(), rand(5).requires_grad_(), []
    for running_sum in (RunningSum.apply, lambda x: x.cumsum(-1)):
        A = LinearMap(lambda x, f=running_sum: f(gain * x), norm=5.0)
        x = TVLayer(4, backward=backward)(y, A)
        results.append([x, *torch.autograd.grad(x.square().sum(), [y, gain])])
        with torch.inference_mode():
            close(TVLayer(4)(y, A), x, 1e-12)
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-10)


def test_a_checkpoint_drops_what_a_function_saves():
    def halved(x):
        factors.append(weakref.ref(factor := torch.full_like(x, 0.5)))
        return factor * x

    factors = []
    x = TVLayer(20, backward="checkpoint")(rand(1, 1, 3, 3), LinearMap(halved, halved, norm=1.0))
    assert x.requires_grad and len(factors) >= 40
    assert sum(factor() is not None for factor in factors) <= 2  # of the first dual step


def test_a_function_that_changes_the_shape_is_told_what_it_lacks():
    with pytest.raises(RuntimeError, match=r"shape \(1, 1, 4, 3\).*LinearMap\(forward, shape="):
        TVLayer(2)(rand(1, 1, 4, 3), lambda x: x @ rand(5, 3))


def test_several_outputs():
    x, mask = rand(2, 1, 6, 6), rand(6, 6) > 0.5
    A = LinearMap(lambda x: [mask * x, x.mean(-1)], shape=(1, 6, 6))
    assert check_adjoint(A, x) < 1e-10
    twice = TVLayer(2000, 0.2)((x + 0.1, x - 0.1), Stack(Identity(), Identity()))
    close(twice, TVLayer(2000, 0.1)(x), 2e-3)
    with pytest.raises(ValueError, match="the operator gives samples of shapes"):
        TVLayer(2)((x, x[..., 0, :3]), A, x0=x)


class Scanner(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(tensor(1.0))
        self.register_buffer("mask", 0.5 + rand(6, 6))

    def forward(self, x):
        return self.gain * self.mask * x


class Plain:
    def __init__(self):
        self.mask = 0.5 + rand(6, 6)

    def A(self, x):
        return self.mask * x

    A_adjoint = A


def replace(holder):
    holder.mask = rand(6, 6)


@pytest.mark.parametrize("backward", ["checkpoint", "implicit"])
@pytest.mark.parametrize(
    ("build", "change"),
    [
        (Scanner, replace),
        (Scanner, lambda holder: holder.mask.mul_(0.3)),
        (Plain, replace),
        (lambda: Mask(0.5 + rand(1, 1, 6, 6)), replace),
    ],
)
def test_a_change_after_the_call_does_not_reach_its_backward(build, change, backward):
    A, y, gradients = build(), rand(1, 1, 6, 6).requires_grad_(), []
    inputs = [y, *(A.parameters() if isinstance(A, nn.Module) else ())]
    for then in (id, change):
        problem = Problem(f=SquaredL2(y, operator=A), h=L21(0.02), K=Gradient())
        x = solve(problem, torch.zeros_like(y), tol=1e-4, backward=backward).x
        then(A)
        gradients.append(torch.autograd.grad((x * x).sum(), inputs))
    for before, after in zip(*gradients, strict=True):
        close(after, before, 1e-12)


def at_top_level(holder):
    return eval("lambda x: holder(x)", {"holder": holder})


def on_a_tensor(holder):
    mask = holder.mask
    return lambda x: mask * x


@pytest.mark.parametrize(
    ("build", "wrap", "field"),
    [
        (Scanner, lambda holder: lambda x: holder(x), "mask"),
        (Scanner, lambda holder: lambda x, holder=holder: holder(x), "mask"),
        (Scanner, lambda holder: functools.partial(Scanner.forward, holder), "mask"),
        (Scanner, at_top_level, "mask"),
        (Scanner, on_a_tensor, "mask"),
        (Plain, lambda holder: lambda x: holder.A(x), "mask"),
        (lambda: Convolution(rand(2, 2), "zeros"), lambda A: A, "kernel"),
        (lambda: Radon(6, 3 * rand(6), 6), lambda A: A, "angles"),
    ],
)
def test_nor_does_an_edit_of_what_a_function_or_an_operator_holds(build, wrap, field):
    holder, y, weight = build(), rand(1, 1, 6, 6), tensor(0.005).requires_grad_()
    (expected,) = torch.autograd.grad(TVLayer(4)(y, wrap(holder), weight).square().sum(), weight)
    x = TVLayer(4, backward="checkpoint")(y, wrap(holder), weight)
    getattr(holder, field).mul_(0.3)
    assert expected != 0
    close(*torch.autograd.grad(x.square().sum(), weight), expected, 1e-10)


def test_a_function_keeps_its_side_effects():
    mask, count, inputs = rand(3, 3), 0, [rand(1)]

    def masked(x):
        nonlocal count
        count += 1
        inputs.append(x)
        return mask * x

    TVLayer(3)(rand(1, 1, 3, 3), LinearMap(masked, masked, norm=1.0))
    assert len(inputs) - 1 == count >= 6
