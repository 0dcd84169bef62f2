import numpy as np
import pytest
import torch
from support import close, dense, rand, randn

from torchpd.operators import FFT, MRI, estimate_coils


def complex_randn(*shape):
    return randn(*shape, dtype=torch.complex128)


def centred_fft(x, dimensions):
    axes = tuple(range(-dimensions, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


@pytest.mark.parametrize(
    ("image", "coils", "broadcast", "mask", "dimensions"),
    [
        ((4, 5, 6), (3, 5, 6), (1, 3, 1, 5, 6), (4, 1, 6), 2),
        ((4, 5, 6), (2, 3, 5, 6), (2, 3, 1, 5, 6), (2, 1, 4, 5, 6), 2),
        ((4, 5, 6), (1, 3, 4, 5, 6), (1, 3, 4, 5, 6), (6,), 2),
        ((3, 4, 7), (2, 3, 4, 7), (1, 2, 3, 4, 7), (3, 4, 1), 3),
        ((2, 3, 4, 2), (2, 3, 4, 2), (1, 2, 1, 3, 4, 2), (2, 3, 4, 1), 3),
    ],
    ids=["cine", "coils for each sample", "slices", "volume", "volume in time"],
)
def test_coils_with_frames_and_volumes(image, coils, broadcast, mask, dimensions):
    x, coils, mask = complex_randn(2, 1, *image), complex_randn(*coils), rand(*mask) > 0.4
    scanner = MRI(mask, coils, dimensions=dimensions)
    expected = mask.numpy() * centred_fft((coils.reshape(broadcast) * x).numpy(), dimensions)
    v = complex_randn(*expected.shape)
    for form in (scanner, scanner.fitted_to(x).precomputed()):
        close(form(x), expected, 1e-12)
        close((form.adjoint(v).conj() * x).sum(), (v.conj() * form(x)).sum(), 1e-10)
    if len(mask) != 2 and broadcast[0] == 1:
        assert torch.linalg.matrix_norm(dense(scanner, x), 2) <= scanner.norm_bound(x)


def test_a_volumes_coils_without_dimensions_name_it():
    with pytest.raises(ValueError, match="dimensions=3"):
        MRI(rand(6), complex_randn(3, 4, 5, 6))(complex_randn(1, 1, 4, 5, 6))


def smooth_scan(dimensions, side):
    axes = torch.meshgrid(*[torch.linspace(-1, 1, side).double()] * dimensions, indexing="ij")
    inside = sum(axis**2 for axis in axes) < 0.6
    position = torch.complex(axes[0], axes[-1])
    coils = torch.stack([1 / (position - 3 * 1j**k) for k in range(4)])
    coils = coils / coils.norm(dim=0)
    kspace = FFT(tuple(range(-dimensions, 0)))((coils * inside * (1 + rand(*inside.shape)))[None])
    return kspace, coils, inside


@pytest.mark.parametrize(("dimensions", "side"), [(2, 49), (3, 24)])
def test_coil_maps_come_from_the_centre_in_any_units(dimensions, side):
    kspace, coils, inside = smooth_scan(dimensions, side)
    lines = ((torch.arange(side) - side // 2).abs() < 7) | (torch.arange(side) % 3 == 0)
    found = estimate_coils((1e-25 * kspace * lines).cfloat(), dimensions=dimensions)[0]
    close(found.norm(dim=0), 1.0, 1e-5)
    close(found[:, inside], coils[:, inside], 0.04)


def test_frames_fill_the_centre_between_them_and_samples_keep_their_own():
    kspace = smooth_scan(2, 32)[0]
    interleaved = (torch.arange(32) + torch.arange(5)[:, None, None]) % 4 == 0
    close(estimate_coils(kspace[:, :, None] * interleaved), estimate_coils(kspace), 1e-9)
    narrow = kspace * ((torch.arange(32) - 16).abs() < 4)
    both = estimate_coils(torch.cat([narrow, kspace]))
    close(both, torch.cat([estimate_coils(narrow), estimate_coils(kspace)]), 1e-9)


def test_k_space_without_a_sampled_centre_is_refused():
    with pytest.raises(ValueError, match="fully sampled around its centre"):
        estimate_coils(complex_randn(1, 2, 8, 8) * (torch.arange(8) % 2))
    with pytest.raises(TypeError, match="must be complex"):
        estimate_coils(randn(1, 2, 8, 8, 2))
