import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import torch
from support import close, dense, differences, rand, randn, tensor

from torchpd import operators as op

PADDINGS = ["circular", "zeros", "reflect", "valid"]
IMAGE, SQUARE = (3, 7, 9), (1, 8, 8)


def complex_randn(*shape):
    return randn(*shape, dtype=torch.complex128)


CASES = {
    **{
        f"{padding} {size}": (lambda p=padding, s=size: op.Convolution(randn(*s), p), IMAGE)
        for padding in PADDINGS
        for size in [(3, 3), (2, 5), (6, 7)]
    },
    **{
        f"{padding} {size} in a volume": (
            lambda p=padding, s=size: op.Convolution(randn(*s), p, dimensions=len(s)),
            (2, 3, 4, 5),
        )
        for padding in PADDINGS
        for size in [(2, 3), (2, 1, 3), (3, 3, 4)]
    },
    "kernel larger than the image": (lambda: op.Convolution(randn(9, 12)), IMAGE),
    "signal": (op.Gradient, (2, 9)),
    "image": (op.Gradient, IMAGE),
    "volume": (op.Gradient, (1, 3, 4, 5)),
    "spaced": (lambda: op.Gradient((2.5, 1, 0.2)), (1, 3, 4, 5)),
    "two of three axes": (lambda: op.Gradient((0.5, 3), dim=(-1, 2)), (1, 3, 4, 5)),
    "spaced and symmetrised": (lambda: op.SymmetrisedGradient((0.3, 2)), (1, 2, 4, 5)),
    "one pixel": (op.Gradient, (1, 1, 1)),
    "symmetrised": (op.SymmetrisedGradient, (1, 2, 4, 5)),
    "mask": (lambda: op.Mask(randn(7, 9)), IMAGE),
    "average": (lambda: op.Downsample(2), SQUARE),
    "decimate": (lambda: op.Downsample(4, average=False), SQUARE),
    "complex fft": (op.FFT, IMAGE),
    "complex mri": (lambda: op.MRI(rand(9) > 0.5), IMAGE),
    "complex coils": (lambda: op.MRI(rand(8, 8) > 0.5, complex_randn(3, 8, 8)), SQUARE),
    "radon": (lambda: op.Radon((7, 9), 5), IMAGE),
    "wavelet": (lambda: op.Wavelet("db2", 2), SQUARE),
    "filters": (lambda: op.FilterBank(randn(4, 3, 3, 5)), IMAGE),
    "shared filters": (lambda: op.FilterBank(randn(4, 1, 3, 3)), IMAGE),
    "matrix": (lambda: op.Matrix(randn(4, 6)), (6,)),
    "sparse": (lambda: op.Matrix(randn(4, 6).relu().to_sparse()), (6,)),
    "algebra": (lambda: op.Gradient() @ (2 * op.Convolution(randn(3, 2)) - op.Identity()).H, IMAGE),
    "own": (lambda: op.LinearMap(lambda x: x.cumsum(1), shape=(6,), norm=6), (6,)),
}


@pytest.mark.parametrize("name", CASES)
def test_adjoint_and_norm_bound_against_the_dense_matrix(name):
    build, shape = CASES[name]
    operator, x = build(), (complex_randn if "complex" in name else randn)(2, *shape)
    matrix = dense(operator, x)
    close(dense(operator.adjoint, operator(x)), matrix.mH.resolve_conj(), 1e-12)
    like, output = operator.output_like(x), operator(x)
    assert (like.shape, like.dtype) == (output.shape, output.dtype)
    assert op.check_adjoint(operator, x) < 1e-10
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm * (1 - 1e-12) <= operator.norm_bound(x) <= 3 * norm


@pytest.mark.parametrize("size", [(3, 3), (2, 5), (6, 7), (4,), (2, 3, 2), (3, 4, 5)])
@pytest.mark.parametrize("padding", PADDINGS)
def test_convolution_matches_scipy_with_a_kernel_for_each_sample(padding, size):
    x, kernels = randn(2, 1, *(4, 7, 9)[-len(size) :]), randn(2, *size)
    blurred = op.Convolution(kernels, padding, dimensions=len(size))(x)
    modes = {"circular": "wrap", "zeros": "constant", "reflect": "mirror"}
    for found, image, kernel in zip(blurred, x, kernels, strict=True):
        if padding == "valid":
            close(found[0], scipy.signal.convolve(image[0], kernel, "valid"), 1e-12)
        else:
            close(
                found[0],
                scipy.ndimage.convolve(image[0].numpy(), kernel.numpy(), mode=modes[padding]),
                1e-12,
            )


@pytest.mark.parametrize("size", [(3, 2), (6, 5), (3, 2, 4)])
def test_convolution_takes_frames_alike_and_has_their_resolvent(size):
    blur, x = (
        op.Convolution(randn(2, *size), dimensions=len(size)),
        randn(2, 2, 3, *(6,) * len(size)),
    )
    close(blur(x)[:, :, 1], blur(x[:, :, 1]), 1e-12)
    c = tensor([0.5, 3]).reshape(2, *(1,) * (x.ndim - 1))
    solved = blur.fitted_to(x).precomputed().resolvent(x, c)
    close(solved + c * blur.adjoint(blur(solved)), x, 1e-10)


def test_gradient_wavelet_and_fft_match_their_references():
    x = randn(1, 1, 8, 16)
    plane = x[0, 0].numpy()
    close(
        op.Gradient()(x).reshape(2, -1), np.stack([D @ plane.ravel() for D in differences(8, 16)])
    )
    levels = pywt.wavedec2(plane, "db2", "periodization", 1)
    close(op.Wavelet("db2", 1)(x)[0, 0], pywt.coeffs_to_array(levels)[0])
    close(op.FFT()(x)[0, 0], np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(plane), norm="ortho")))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_sparse_matrix_from_outside_has_its_adjoint_in_inference_mode(batch):
    A, y = complex_randn(*batch, 4, 3), complex_randn(2, 4)
    matrix = op.Matrix(A.to_sparse())
    with torch.inference_mode():
        close(matrix.adjoint(y), (A.mH @ y[..., None])[..., 0])


def test_radon_of_a_gaussian_is_a_gaussian():
    grid = torch.arange(41.0).double() - 20
    sinogram = op.Radon(41, 7, 41)(torch.exp(-(grid**2 + grid[:, None] ** 2) / 50)[None, None])
    close(sinogram, (50 * np.pi) ** 0.5 * torch.exp(-(grid**2) / 50), 0.05)


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (op.Convolution, lambda: randn(3, 2)),
        (lambda k: op.Convolution(k, "reflect"), lambda: randn(6, 7)),
        (op.Mask, lambda: randn(8, 8)),
        (op.FilterBank, lambda: randn(2, 1, 3, 3)),
        (lambda coils: op.MRI(torch.ones(8), coils), lambda: complex_randn(2, 8, 8)),
        (lambda angles: op.Radon(8, angles), lambda: rand(3)),
    ],
)
def test_gradients_reach_an_operators_tensor(build, value):
    x = randn(2, *SQUARE)
    normal = lambda v: build(v).adjoint(build(v)(x)) / build(v).norm_bound(x)  # noqa: E731
    assert torch.autograd.gradcheck(normal, value().requires_grad_(), fast_mode=True)


def test_stack():
    K, x = op.Stack(op.Gradient(), op.Identity()), randn(1, *IMAGE)
    assert op.check_adjoint(K, x) < 1e-10
    joined = dense(lambda v: torch.cat([part.flatten() for part in K(v)]), x)
    assert torch.linalg.matrix_norm(joined, 2) <= K.norm_bound(x)


def test_norm_of_a_non_normal_matrix():
    assert op.Matrix(tensor([[1, 10], [0, 1]])).norm_bound(randn(1, 2)) >= 10.099


def test_wrong_adjoint_fails_the_check():
    scales = tensor([1, 2])
    with pytest.raises(ValueError, match="adjoint is wrong"):
        op.check_adjoint(op.LinearMap(lambda x: x * scales, lambda y: y / scales), randn(1, 2))


def test_a_black_box_norm_is_an_inflated_estimate_that_says_so():
    A, state = randn(5, 6), torch.get_rng_state()
    with pytest.warns(op.NormEstimateWarning):
        estimate = op.LinearMap(lambda x: x @ A.T).norm_bound(torch.ones(1, 6).double())
    assert 1 <= estimate / torch.linalg.matrix_norm(A, 2) <= 1.06
    assert torch.equal(state, torch.get_rng_state())
