import deepinv
import pytest
import torch
from support import close

from torchpd import Problem, solve
from torchpd.functions import L21, SquaredL2
from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import Convolution, Gradient, LinearMap, NormEstimateWarning, RealChannels

pytestmark = pytest.mark.filterwarnings("ignore::torchpd.operators.NormEstimateWarning")
physics = deepinv.physics
NOISE = physics.GaussianNoise(0.05)


@pytest.mark.parametrize("padding", ["valid", "circular"])
def test_blur_gives_the_result_of_our_convolution(padding):
    kernel = torch.rand(3, 3)
    blur = physics.Blur((kernel / kernel.sum())[None, None], padding, noise_model=NOISE)
    y, state = blur(torch.rand(1, 1, 10, 10)), torch.get_rng_state()
    with pytest.warns(NormEstimateWarning), torch.no_grad():
        found = TVLayer(1500, 0.02)(y, LinearMap(blur.A, blur.A_adjoint))
    assert torch.equal(state, torch.get_rng_state())
    close(
        blur.A(found),
        blur.A(TVLayer(1500, 0.02)(y, Convolution(kernel / kernel.sum(), padding))),
        1e-3,
    )


@pytest.mark.parametrize(
    ("build", "channels"),
    [
        (lambda: physics.Denoising(NOISE), 1),
        (lambda: physics.Inpainting((1, 16, 16), 0.6), 1),
        (lambda: physics.Downsampling((1, 16, 16), "gaussian", 2), 1),
        (lambda: physics.MRI(1.0 * (torch.rand(16, 16) > 0.4)), 2),
        (lambda: physics.Tomography(12, 16, normalize=False), 1),
    ],
)
def test_physics_objects_are_operators(build, channels):
    forward, x = build(), torch.zeros(2, channels, 16, 16)
    x[..., 4:12, 6:12] = 1
    for model in (TVLayer(200, 0.005), LearnedTV(200, width=4)):
        with torch.no_grad():
            found = model(forward(x), forward)
        assert found.shape == x.shape and forward.A(found - x).norm() < 0.15 * forward.A(x).norm()


@pytest.mark.parametrize("backward", ["checkpoint", "implicit"])
def test_physics_may_be_updated_before_the_backward_pass(backward):
    forward, gradients = physics.Inpainting((1, 6, 6), 0.7), []
    y, weight = forward.A(torch.rand(1, 1, 6, 6)), torch.tensor(0.1, requires_grad=True)
    for mask in (forward.mask, 1 - forward.mask):
        problem = Problem(f=SquaredL2(y, operator=forward), h=L21(weight), K=Gradient())
        x = solve(problem, y, tol=1e-3, backward=backward).x
        forward.update(mask=mask)
        gradients.append(torch.autograd.grad(x.square().sum(), weight)[0])
    close(*gradients)


def test_a_wrong_adjoint_is_refused():
    forward = physics.CompressiveSpectralImaging((3, 16, 16), mode="sd")
    with pytest.raises(ValueError, match="adjoint is wrong"):
        TVLayer(5)(forward(torch.rand(1, 3, 16, 16)), forward)


def test_physics_with_several_outputs():
    forward, x = physics.Pansharpen((3, 16, 16), factor=2), torch.zeros(1, 3, 16, 16)
    x[..., 4:12, 6:12] = torch.rand(3, 1, 1)
    y = forward.A(x)
    problem = Problem(f=SquaredL2(y, operator=forward), h=L21(0.001), K=Gradient())
    with torch.no_grad():
        results = [TVLayer(200, 0.001)(y, forward), solve(problem, 0 * x, max_iter=300).x]
        results.append(LearnedTV(200, width=2)(y, forward, noise=0.001))
    assert all((found - x).norm() < 0.1 * x.norm() for found in results)


@pytest.mark.parametrize("build", [lambda: TVLayer(10, 0.003), lambda: LearnedTV(5, width=2)])
def test_mri_on_real_channels_does_not_depend_on_the_phase(build):
    forward = physics.MRI(1.0 * (torch.rand(16, 16) > 0.4)) @ RealChannels()
    model, x, turn = build(), torch.rand(1, 1, 16, 16) + 0j, 1j**0.5
    close(model(forward(turn * x), forward), turn * model(forward(x), forward), 1e-4)


def test_trains_in_deepinvs_trainer():
    x = torch.nn.functional.interpolate(torch.rand(8, 1, 4, 4), size=16)
    model, forward = LearnedTV(5, width=4), physics.Inpainting((1, 16, 16), 0.8, noise_model=NOISE)
    y = forward(x)
    before = (model(y, forward) - x).norm()
    deepinv.Trainer(
        model,
        physics=forward,
        optimizer=torch.optim.Adam(model.parameters(), 0.02),
        train_dataloader=torch.utils.data.DataLoader(
            deepinv.datasets.TensorDataset(x=x), batch_size=4
        ),
        online_measurements=True,
        epochs=5,
        device="cpu",
        save_path=None,
        non_blocking_transfers=False,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert (model(y, forward) - x).norm() < 0.9 * before
