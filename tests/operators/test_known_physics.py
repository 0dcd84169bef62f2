"""deepinv's physics on our own operators, and ours as its physics. deepinv is the oracle."""

import deepinv
import pytest
import torch
from deepinv import physics
from support import close

from torchpd import Problem, solve
from torchpd.functions import L21, SquaredL2
from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import (
    Convolution,
    Gradient,
    LinearMap,
    Mask,
    as_physics,
    with_estimated_norm,
)
from torchpd.operators._custom import as_operator

GREY, COLOUR, PAIR, VOLUME = (2, 1, 8, 6), (2, 3, 7, 6), (2, 2, 5, 6), (2, 2, 3, 5, 4)


def rand(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype)


def coils(*shape):
    return rand(*shape, dtype=torch.complex128)


# For each name: the input's shape, the physics's tensors, and the physics.
KNOWN = {
    "denoising": (GREY, lambda: [rand()], lambda m: physics.Denoising(mask=m)),
    "inpainting": (COLOUR, lambda: [rand(1, 7, 6)], lambda m: physics.Inpainting(COLOUR[1:], m)),
    "masks": (GREY, lambda: [rand(*GREY)], lambda m: physics.Inpainting(GREY[1:], m)),
    "demosaicing": (COLOUR, list, lambda: physics.Demosaicing(COLOUR[1:])),
    "volume": (VOLUME, lambda: [rand(1, 1, 3, 3, 3)], lambda k: physics.Blur(k, "circular")),
    "fft": (GREY, lambda: [rand(2, 1, 3, 4)], lambda k: physics.BlurFFT(GREY[1:], k)),
    "fft colour": (COLOUR, lambda: [rand(1, 1, 3, 3)], lambda k: physics.BlurFFT(COLOUR[1:], k)),
    "fft each": (COLOUR, lambda: [rand(2, 3, 4, 3)], lambda k: physics.BlurFFT(COLOUR[1:], k)),
    "decimation": (GREY, list, lambda: physics.Downsampling(GREY[1:], None, 2)),
    "mri": (PAIR, lambda: [rand(*PAIR)], physics.MRI),
    "mri 3-D": (VOLUME, lambda: [rand(1, 1, 3, 5, 4)], lambda m: physics.MRI(m, three_d=True)),
    "coils": (PAIR, lambda: [rand(5, 6), coils(2, 3, 5, 6)], physics.MultiCoilMRI),
    "coils 3-D": (
        VOLUME,
        lambda: [rand(3, 5, 4), coils(2, 3, 5, 4)],
        lambda m, c: physics.MultiCoilMRI(m, c, three_d=True),
    ),
}
for padding in ("valid", "circular", "reflect", "constant"):
    for use_fft in (False, True):
        KNOWN[f"blur {padding} {use_fft}"] = (
            COLOUR,
            lambda: [rand(2, 1, 4, 3)],
            lambda k, options=(padding, use_fft): physics.Blur(k, *options),
        )
for padding, taps in (("valid", (3, 3)), ("circular", (4, 3)), ("constant", (4, 3))):
    KNOWN[f"downsampling {padding}"] = (
        GREY,
        lambda taps=taps: [rand(1, 1, *taps) - 0.3],
        lambda k, padding=padding: physics.Downsampling(GREY[1:], k, 2, padding=padding),
    )


def fitted(forward, x):
    return as_operator("operator", forward).fitted_to(x)


@pytest.mark.parametrize("is_trained", [False, True])
@pytest.mark.parametrize("name", KNOWN)
def test_our_operator_is_the_same_map_with_the_same_gradients(name, is_trained):
    shape, draw, build = KNOWN[name]
    x, tensors = rand(*shape), [t.requires_grad_(is_trained) for t in draw()]
    forward = build(*tensors)
    ours, y = fitted(forward, x), torch.rand_like(forward.A(x))
    assert not isinstance(ours, LinearMap)
    for found, wanted in ((ours(x), forward.A(x)), (ours.adjoint(y), forward.A_adjoint(y))):
        close(found, wanted, 1e-10)
        if wanted.requires_grad:
            gradients = (
                torch.autograd.grad(z.square().sum(), tensors, retain_graph=True)
                for z in (found, wanted)
            )
            for pair in zip(*gradients, strict=True):
                close(*pair, 1e-8)


@pytest.mark.parametrize("name", KNOWN)
def test_the_bound_and_the_resolvent_are_those_of_the_dense_matrix(name):
    shape, draw, build = KNOWN[name]
    x, forward = rand(*shape), build(*draw())
    ours, n = fitted(forward, x), x[0].numel()
    basis = torch.eye(n, dtype=x.dtype).reshape(n, 1, *shape[1:]).expand(n, *shape)
    matrices = torch.stack([forward.A(unit).flatten(1) for unit in basis], 2)
    norms, bound = torch.linalg.matrix_norm(matrices, 2), ours.norm_bound(x)
    assert (norms <= bound * (1 + 1e-12)).all() and (bound < 2.5 * norms).all()
    if name == "downsampling circular":
        close(bound.expand(2), norms, 1e-3)
    if ours.has_resolvent():
        c = rand(2, *(1,) * (x.ndim - 1))
        found = ours.resolvent(x, c)
        close(found + c * forward.A_adjoint(forward.A(found)), x, 1e-10)


@pytest.mark.parametrize("name", ["masks", "fft each", "downsampling circular", "mri", "coils"])
def test_a_layer_needs_no_estimate_and_has_true_gradients(name):
    shape, draw, build = KNOWN[name]
    tensors, layer = [t.requires_grad_() for t in draw()], TVLayer(3, 0.05).double()
    y = build(*tensors).A(rand(*shape)).detach()
    assert torch.autograd.gradcheck(lambda *t: layer(y, build(*t)), tensors, fast_mode=True)


def test_layers_give_what_they_give_with_our_operators():
    kernel, mask, y = rand(3, 3) / 4, 1.0 * (rand(8, 6) > 0.5), rand(*GREY)
    for layer in (TVLayer(5, 0.05).double(), LearnedTV(3, width=2).double()):
        blur = physics.BlurFFT(GREY[1:], kernel[None, None])
        close(layer(y, blur), layer(y, Convolution(kernel)), 1e-6)
        close(layer(y, physics.Inpainting(GREY[1:], mask[None])), layer(y, Mask(mask)), 1e-6)


class Doubled(physics.Inpainting):
    def A(self, x, **_):
        return 2 * super().A(x)


def patched():
    forward = physics.Inpainting(GREY[1:], 0.5)
    forward.V_adjoint = forward.V = lambda x: x.flip(2)
    return forward


@pytest.mark.parametrize(
    "build",
    [
        lambda: Doubled(GREY[1:], 0.5),
        patched,
        lambda: physics.Denoising(U=lambda x: -x, U_adjoint=lambda x: -x),
        lambda: physics.Blur(rand(1, 1, 3, 3), "replicate"),
        lambda: physics.Downsampling(GREY[1:], rand(1, 1, 3, 3), 3),
    ],
)
def test_any_other_map_stays_a_black_box(build):
    x, forward = rand(*GREY), build()
    ours = fitted(forward, x)
    assert type(ours) is LinearMap
    close(ours(x), forward.A(x), 0)


@pytest.mark.parametrize("wrap", [lambda forward, x: forward, with_estimated_norm])
def test_a_problem_follows_its_physics(wrap):
    forward, y, mask = physics.Inpainting(GREY[1:], 0.5), rand(*GREY), 1.0 * (rand(*GREY) > 0.3)
    problem = Problem(g=SquaredL2(y, operator=wrap(forward, y)), h=L21(0.1), K=Gradient())
    forward.update(mask=mask)
    expected = Problem(g=SquaredL2(y, operator=Mask(mask)), h=L21(0.1), K=Gradient())
    close(solve(problem, y, tol=1e-5).x, solve(expected, y, tol=1e-5).x, 1e-2)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_our_operator_is_the_physics_of_deepinvs_trainer(is_wrapped):
    x = torch.nn.functional.interpolate(torch.rand(8, 1, 4, 4), size=16)
    model, blur = TVLayer(5, 0.3), Convolution(torch.ones(3, 3) / 9)
    forward = as_physics(blur, physics.GaussianNoise(0.01)) if is_wrapped else blur
    y, data = forward(x), deepinv.datasets.TensorDataset(x=x)
    assert torch.equal(y, blur(x)) != is_wrapped
    assert torch.equal(model(y, forward), model(y, blur))
    before = (model(y, blur) - x).norm()
    trainer = deepinv.Trainer(
        model,
        physics=forward,
        optimizer=torch.optim.Adam(model.parameters(), 0.2),
        train_dataloader=(loader := torch.utils.data.DataLoader(data, batch_size=4)),
        losses=deepinv.loss.MCLoss() if is_wrapped else deepinv.loss.SupLoss(),
        online_measurements=True,
        epochs=3,
        device="cpu",
        save_path=None,
        non_blocking_transfers=False,
        verbose=False,
        show_progress_bar=False,
    )
    trainer.train()
    assert (model(y, blur) - x).norm() < 0.9 * before
    assert all(score == score for score in trainer.test(loader).values())
    with pytest.raises(TypeError, match=r"takes no parameters from deepinv, got \['filter'\]"):
        blur.update(filter=torch.ones(3, 3))
