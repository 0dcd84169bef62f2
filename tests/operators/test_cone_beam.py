import functools
import math
import pickle

import numpy as np
import pytest
import torch
from support import close, dense, rand, randn, tensor

from torchpd.layers import TVLayer
from torchpd.operators import ConeBeam, Radon, check_adjoint

CONE = {"source_distance": 90.0, "detector_distance": 50.0}
GEOMETRIES = {
    "plain": CONE,
    "coarse detectors": CONE | {"spacing": 2.0},
    "everything": {
        "detectors": (70, 64),
        "source_distance": 30.0,
        "detector_distance": 21.0,
        "spacing": (0.4, 0.6),
        "centre": 29.3,
        "centre_row": 31.6,
        "voxel_size": (0.4, 0.3, 0.3),
        "offset": (0.8, -1.5, 2.0),
    },
}
geometries = pytest.mark.parametrize("options", GEOMETRIES.values(), ids=list(GEOMETRIES))
SIZE = 36, 44, 41
# Density, middle and half axes, along (D, H, W) and in voxels.
ELLIPSOIDS = [(1.0, (2, -3, 2), (13, 16, 15)), (0.5, (-3, 2, 6), (6, 5, 7))]


def coordinates(size, fineness=1):
    lines = [(np.arange(n * fineness) - (n * fineness - 1) / 2) / fineness for n in size]
    return np.meshgrid(*lines, indexing="ij", sparse=True)


@functools.cache
def ellipsoids(fineness):
    """With `fineness` voxels for each one of `SIZE`. Each has about its share of the inside."""
    total = 0
    for density, *shape in ELLIPSOIDS:
        axes = list(zip(coordinates(SIZE, fineness), *shape, strict=True))
        radius = sum(((p - m) / h) ** 2 for p, m, h in axes) ** 0.5
        slope = sum(((p - m) / h**2) ** 2 for p, m, h in axes) ** 0.5 / radius
        total = total + density * (0.5 + fineness * (1 - radius) / slope).clip(0, 1)
    return tensor(total)[None, None]


def rays_in_voxels(angles, detectors, source_distance, detector_distance, **more):
    """The source, the vector from it to each detector, and that vector's true length."""
    cos, sin = np.cos(angles.numpy()), np.sin(angles.numpy())
    beam, along = (np.stack([0 * cos, *v], -1)[:, None, None] for v in ((cos, sin), (-sin, cos)))
    rows, columns = (
        (np.arange(n) - more.get(name, (n - 1) / 2)) * length
        for n, name, length in zip(
            detectors, ("centre_row", "centre"), np.ones(2) * more.get("spacing", 1), strict=True
        )
    )
    ray = (source_distance + detector_distance) * beam + columns[:, None] * along
    ray = ray + rows[:, None, None] * np.array([1, 0, 0])
    source, voxel = -source_distance * beam - more.get("offset", 0), more.get("voxel_size", 1)
    return source / voxel, ray / voxel, np.linalg.norm(ray, axis=-1)


def nearest_approach(scanner, options, middle, axes):
    """In units of `axes`: each ray's squared distance from `middle`, and the length of a unit."""
    source, ray, length = rays_in_voxels(
        scanner.angles, **options | {"detectors": scanner.detectors}
    )
    source, ray = (source - middle) / axes, ray / axes
    speed = np.linalg.norm(ray, axis=-1)
    return (np.cross(source, ray) ** 2).sum(-1) / speed**2, length / speed


def relative(found, wanted):
    return ((found - wanted).norm() / wanted.norm()).item()


def small(angles, **options):
    defaults = {"source_distance": 9.0, "detector_distance": 4.0, "offset": (0.3, 0.5, -0.4)}
    return ConeBeam((3, 4, 5), angles, (5, 8), **defaults | options)


@geometries
def test_line_integrals_of_off_centre_ellipsoids(options):
    x, finer = ellipsoids(4), {"voxel_size": np.array(options.get("voxel_size", 1)) / 4}
    scanner, exact = ConeBeam(x.shape[2:], 7 * rand(4), **options | finer), 0
    for density, *shape in ELLIPSOIDS:
        miss, unit = nearest_approach(scanner, options, *shape)
        exact = exact + 2 * density * unit * (1 - miss).clip(0) ** 0.5
    assert relative(scanner(x)[0, 0], tensor(exact)) < 0.01


@geometries
@pytest.mark.parametrize("arc", [2 * math.pi, 4.2])
def test_fdk_inverts_the_exact_integrals_of_a_gaussian(options, arc):
    middle, width = (2, -4, 5), 4.5
    scanner = ConeBeam(SIZE, torch.arange(48, dtype=torch.float64) * arc / 48, **options)
    miss, unit = nearest_approach(scanner, options, middle, width)
    y = tensor(math.sqrt(2 * math.pi) * unit * np.exp(-miss / 2))[None, None]
    squares = sum((p - m) ** 2 for p, m in zip(coordinates(SIZE), middle, strict=True))
    close(scanner.filtered_backprojection(y)[0, 0], np.exp(-squares / (2 * width**2)), 0.035)


def test_the_plane_of_the_orbit_is_radons_fan():
    angles, x, options = 7 * rand(9), rand(1, 1, 5, 12, 9), CONE | {"spacing": 1.2, "centre": 9.3}
    cone, fan = (
        ConeBeam((5, 12, 9), angles, (7, 22), **options),
        Radon((12, 9), angles, 22, **options),
    )
    close((y := cone(x))[:, :, :, 3], fan(x[:, :, 2]), 1e-12)
    slices = cone.filtered_backprojection(y, "hann")
    close(slices[:, :, 2], fan.filtered_backprojection(y[:, :, :, 3], "hann"), 1e-12)


def test_the_default_detector_sees_the_whole_volume():
    scanner = ConeBeam((9, 12, 8), 60, source_distance=25.0, detector_distance=9.0, spacing=2)
    y = scanner(torch.ones(1, 1, 9, 12, 8))
    assert y[..., [0, -1]].max() < 0.5 < y[..., [2, -3]].max()
    assert y[..., [0, -1], :].max() < 0.5 < y[..., [2, -3], :].max()


@geometries
@pytest.mark.parametrize("size", [(1, 1, 1), (19, 3, 14), (7, 13, 2)])
def test_kernels_equal_torch_operations_and_the_adjoint_is_exact(size, options):
    scanner, x = ConeBeam(size, 7 * rand(2, 3), **options), randn(2, 2, *size)
    y = torch.randn_like(scanner(x))
    for call, value in ((scanner, x), (scanner.adjoint, y), (scanner.filtered_backprojection, y)):
        close(found := call(value), torch.func.vmap(call)(value[None])[0], 1e-11)
        close(call(value.float()), found, 1e-4 * found.abs().max().item())
    assert check_adjoint(scanner, x) < 1e-12


def test_rounding_skips_no_row_of_a_tall_detector():
    """Rows near 256 lose a bit in float32, and fine rows take several passes for each voxel."""
    options = {"source_distance": 300.0, "detector_distance": 150.0, "offset": (3, -2, 5)}
    scanner = ConeBeam((150, 41, 33), 7 * rand(2, 12), spacing=0.8, **options)
    y = torch.ones(2, 1, 12, *scanner.detectors)
    close(scanner.adjoint(y).double(), scanner.adjoint(y.double()), 1e-2)


def test_threads_do_not_change_the_result():
    scanner, x = ConeBeam(24, 25, **CONE), rand(1, 1, 24, 24, 24)
    alone = scanner.adjoint(scanner(x))
    torch.set_num_threads(3)
    assert torch.equal(scanner.adjoint(scanner(x)), alone)


@pytest.mark.parametrize("spacing", [0.6, 2.0])
def test_the_dense_matrix_has_that_transpose_and_those_bounds(spacing):
    scanner, x = small(7 * rand(4), spacing=spacing), rand(1, 1, 3, 4, 5)
    matrix = dense(scanner, x)
    close(dense(scanner.adjoint, scanner(x)), matrix.T, 1e-13)
    assert 1 <= scanner.norm_bound(x) / torch.linalg.matrix_norm(matrix, 2) < 1.1
    root = scanner.normal_symbol(x).rsqrt()
    whitened = dense(lambda v: scanner(torch.fft.ifftn(torch.fft.fftn(v) * root).real), x)
    assert 0.7 < torch.linalg.matrix_norm(whitened, 2) <= 1


def test_each_sample_has_its_own_orbit_and_its_own_failure():
    angles, centres, x = 7 * rand(3, 4), tensor([3, 3.5, 4.2]), rand(3, 1, 2, 3, 4, 5)
    angles[2, 1] = torch.nan
    together = small(angles, centre=centres)
    y = together(x)
    assert y[2].isnan().any()
    for k in range(2):
        alone, part = small(angles[k], centre=centres[k].item()), slice(k, k + 1)
        close(y[part, :, 1], alone(x[part, :, 1]), 1e-12)
        close(together.adjoint(y)[part], alone.adjoint(y[part]), 1e-12)
        close(together.filtered_backprojection(y)[part], alone.filtered_backprojection(y[part]))


@pytest.mark.parametrize("learns_orbit", [False, True])
@pytest.mark.parametrize("method", ["__call__", "adjoint", "filtered_backprojection"])
def test_two_derivatives(method, learns_orbit, monkeypatch):
    def call(value, angles, centre):
        return getattr(small(angles, centre=centre), method)(value)

    monkeypatch.setattr("torchpd.operators._line_sums.SAMPLES_PER_PASS", 500)  # two passes
    value = randn(2, 1, *((3, 4, 5) if method == "__call__" else (3, 5, 8))).requires_grad_()
    inputs = [value, *(t.requires_grad_(learns_orbit) for t in (6 * rand(3), 3 + rand(2)))]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_it_compiles_as_one_graph_and_saves_no_volume():
    scanner, x, saved = small(3), rand(1, 1, 3, 4, 5).requires_grad_(), []

    def loss(x):
        return scanner.filtered_backprojection(scanner(scanner.adjoint(scanner(x)))).square().sum()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    close(*(torch.autograd.grad(f(x), x)[0] for f in (compiled, loss)), rtol=1e-10)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.shape), lambda t: t):
        y = scanner.adjoint(scanner(x))
    assert saved and x.shape not in saved and y.requires_grad


def test_half_precision_an_empty_batch_an_edit_and_a_pickle():
    scanner, x = small(5), torch.rand(1, 1, 3, 4, 5)
    close(scanner(x.half()), y := scanner(x), 0.01)
    for call in (scanner.adjoint, scanner.filtered_backprojection):
        assert call(scanner(x[:0])).shape == x[:0].shape
    assert torch.equal(pickle.loads(pickle.dumps(scanner))(x), y)
    scanner.centre_row = 1.0
    close(scanner(x)[..., :-1, :], y[..., 1:, :], 1e-5)


@torch.no_grad()
def test_tv_beats_fdk_and_its_metric_beats_scalar_steps():
    x = torch.nn.functional.avg_pool3d(ellipsoids(4).float(), 8)
    scanner = ConeBeam(x.shape[2:], 16, source_distance=50.0, detector_distance=25.0, spacing=1.5)
    y = scanner(x) + 0.3 * torch.randn_like(scanner(x))
    fitted, plain = (TVLayer(20, 1.0, metric=metric)(y, scanner) for metric in ("auto", "identity"))
    answer = TVLayer(80, 1.0)(y, scanner)
    assert relative(fitted, answer) < min(0.015, relative(plain, answer) / 2)
    assert relative(fitted, x) < relative(scanner.filtered_backprojection(y, "hann"), x) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConeBeam((8, 8), 5, **CONE), r"size must be a number or \(D, H, W\)"),
        (lambda: ConeBeam(8, 5, (4, 0), **CONE), "detectors must be at least 1"),
        (lambda: ConeBeam(8, 5, source_distance=6), "outside the image"),
        (lambda: small(5, voxel_size=4), "outside the image"),
        (lambda: small(5, voxel_size=(1, 1, 0.5)), "same along H and W"),
        (lambda: small(5, spacing=(1, -1)), "spacing must be positive"),
        (lambda: small(5, centre_row=math.nan), "centre_row must be a finite number"),
        (lambda: small(5)(rand(1, 1, 4, 4, 5)), r"\(B, C, 3, 4, 5\)"),
        (lambda: small(4).adjoint(rand(1, 4, 5, 8)), r"ConeBeam.adjoint .* \(B, C, 4, 5, 8\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
