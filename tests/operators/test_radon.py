import copy
import functools
import math

import numpy as np
import pytest
import skimage.data
import skimage.transform
import torch
from support import close, dense, rand, randn, tensor

from torchpd import Problem, Status, solve
from torchpd.functions import SquaredL2
from torchpd.operators import Radon, _ray_sums, check_adjoint, estimate_centre

FAN = {"source_distance": 60.0, "detector_distance": 25.0}
GEOMETRIES = {
    "parallel": {},
    "fine and off the centre": {"spacing": 0.4, "centre": 70.3, "detectors": 150},
    "coarse": {"spacing": 1.7},
    "fan": FAN,
    "fan off the centre": FAN | {"spacing": 0.8, "centre": 61.5, "detectors": 140},
}
geometries = pytest.mark.parametrize("options", GEOMETRIES.values(), ids=list(GEOMETRIES))
SIZE, SPOT, WIDTH = (40, 47), np.array([6.0, -4.0]), 3.5


def blob():
    down, across = (np.arange(n) - (n - 1) / 2 for n in SIZE)
    squares = (across - SPOT[0]) ** 2 + (down[:, None] - SPOT[1]) ** 2
    return tensor(np.exp(-squares / (2 * WIDTH**2)))[None, None]


def integrals_of_blob(angles, detectors, spacing=1.0, centre=None, **fan):
    """From the distance between the spot and the line from the source to each detector."""
    cos, sin = np.cos(angles.numpy())[:, None], np.sin(angles.numpy())[:, None]
    along, beam = np.stack([cos, -sin], -1), np.stack([sin, cos], -1)
    offsets = (np.arange(detectors) - ((detectors - 1) / 2 if centre is None else centre)) * spacing
    ends = offsets[:, None] * along + fan.get("detector_distance", 0) * beam
    ray = ends + fan["source_distance"] * beam if fan else beam
    to_spot = SPOT - ends
    miss = (ray[..., 0] * to_spot[..., 1] - ray[..., 1] * to_spot[..., 0]) / np.hypot(*ray.T).T
    return tensor(math.sqrt(2 * math.pi) * WIDTH * np.exp(-(miss**2) / (2 * WIDTH**2)))[None, None]


@geometries
def test_line_integrals_of_a_gaussian(options):
    scanner = Radon(SIZE, 7 * rand(30), **options)
    exact = integrals_of_blob(scanner.angles, **options | {"detectors": scanner.detectors})
    close(scanner(blob()), exact, 0.1)


@pytest.mark.parametrize("options", [{}, {"spacing": 0.3}, FAN])
def test_the_default_detector_sees_the_whole_image(options):
    y = Radon(SIZE, 90, **options)(torch.ones(1, 1, *SIZE))
    assert y[..., [0, -1]].max() < 0.5 < y[..., [5, -6]].max()


def test_the_matrix_is_the_released_one():
    angles, (down, across) = tensor([0, 0.3, math.pi / 4, 2, 4]), (np.arange(6.0), np.arange(9.0))
    cos, sin = (f(angles.numpy()).reshape(-1, 1, 1, 1) for f in (np.cos, np.sin))
    miss = (across - 4) * cos - (down[:, None] - 2.5) * sin + 3.5 - np.arange(8).reshape(-1, 1, 1)
    width = np.maximum(abs(cos), abs(sin))
    matrix = (1 - abs(miss) / width).clip(0) / width
    close(dense(Radon((6, 9), angles, 8), rand(1, 1, 6, 9)), matrix.reshape(40, 54), 1e-12)


@geometries
@pytest.mark.parametrize("size", [(1, 1), (3, 50), (35, 18)])
def test_kernels_equal_torch_operations_and_the_adjoint_is_exact(size, options):
    scanner, x = Radon(size, 7 * rand(2, 9), **options), randn(2, 3, *size)
    y = scanner(x)
    for call, value in ((scanner, x), (scanner.adjoint, y), (scanner.filtered_backprojection, y)):
        close(call(value), torch.func.vmap(call)(value[None])[0], 1e-10)
        close(call(value.float()), call(value), 1e-4 * call(value).abs().max().item())
    assert check_adjoint(scanner, x) < 1e-12


@geometries
def test_the_norm_bound_is_true_and_close(options):
    scanner, x = Radon((7, 9), 7 * rand(5), **options), rand(1, 1, 7, 9)
    assert 1 <= scanner.norm_bound(x) / torch.linalg.matrix_norm(dense(scanner, x), 2) < 1.1


def test_each_sample_has_its_own_angles_and_centre():
    angles, centres, x = 3 * rand(3, 4), tensor([5, 6.5, 7]), rand(3, 2, 4, 6, 7)
    together = Radon((6, 7), angles, centre=centres)
    y, c = together(x), tensor([0.1, 1, 5]).reshape(3, 1, 1, 1, 1)
    for k in range(3):
        alone, part = Radon((6, 7), angles[k], centre=centres[k].item()), slice(k, k + 1)
        close(y[part, :, 2], alone(x[part, :, 2]), 1e-12)
        close(together.filtered_backprojection(y)[part], alone.filtered_backprojection(y[part]))
        close(together.norm_bound(x)[k], alone.norm_bound(x[part]), 1e-12)
    solved = together.resolvent(x, c)
    close(solved + c * together.adjoint(together(solved)), x, 1e-10)


def test_samples_stop_and_fail_on_their_own():
    angles, x = 3 * rand(3, 12), rand(3, 1, 4, 4)
    y = Radon(4, angles)(x) * tensor([0, 1, 1]).reshape(3, 1, 1, 1)
    angles[2, 0] = torch.nan
    problem = Problem(g=SquaredL2(y, operator=Radon(4, angles)))
    result = solve(problem, torch.zeros_like(x), tol=1e-9)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE]
    close(result.x[1], x[1], 1e-4)


@pytest.mark.parametrize("method", ["__call__", "adjoint", "filtered_backprojection"])
def test_two_derivatives_in_the_input_the_angles_and_the_centre(method):
    def call(value, angles, centre):
        return getattr(Radon(5, angles, 9, centre=centre, source_distance=9.0), method)(value)

    value = randn(2, 2, *((5, 5) if method == "__call__" else (3, 9)))
    inputs = [t.requires_grad_() for t in (value, 6 * rand(3), 3.6 + rand(2))]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("learns_angles", [False, True])
def test_nothing_large_is_saved(learns_angles):
    scanner, saved = Radon(512, rand(129).requires_grad_(learns_angles)), []
    x = torch.rand(1, 1, 512, 512, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.nbytes), lambda t: t):
        scanner.filtered_backprojection(scanner(x))
    assert sum(saved) < (60e6 if learns_angles else 10e6)


def test_the_norm_is_computed_once_for_a_geometry_and_follows_a_change(monkeypatch):
    calls, apply = [], _ray_sums.operator
    monkeypatch.setattr(_ray_sums, "operator", lambda *a: calls.append(1) or apply(*a))
    angles, x = rand(6), rand(1, 1, 8, 8)
    scanner = Radon(8, angles)
    before, y = scanner.norm_bound(x), scanner(x)
    calls.clear()
    for same in (scanner, copy.deepcopy(scanner), Radon(8, angles.clone())):
        assert same.norm_bound(x) == before and not calls
    angles.data *= 3
    assert scanner.norm_bound(x) != before and not torch.allclose(scanner(x), y)


def test_it_compiles_as_one_graph():
    def loss(x, angles):
        scanner = Radon(6, angles)
        return scanner.filtered_backprojection(scanner(scanner.adjoint(scanner(x)))).square().sum()

    inputs = rand(1, 1, 6, 6).requires_grad_(), rand(4).requires_grad_()
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for pair in zip(
        *(torch.autograd.grad(f(*inputs), inputs) for f in (compiled, loss)), strict=True
    ):
        close(*pair, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_filtered_backprojection_can_be_traced():
    scanner, (example, y) = Radon(6, 4, 9), rand(2, 1, 1, 4, 9)
    traced = torch.jit.trace(lambda y: scanner.filtered_backprojection(y), example)
    close(traced(y), scanner.filtered_backprojection(y), 1e-12)


def test_half_precision_and_an_empty_batch():
    scanner, x = Radon(8, 5), torch.rand(1, 1, 8, 8)
    close(scanner(x.half()), scanner(x), 0.01)
    empty = scanner(x[:0])
    assert (
        scanner.adjoint(empty).shape == scanner.filtered_backprojection(empty).shape == x[:0].shape
    )


ARCS = {
    "half a turn": torch.linspace(0, math.pi, 121)[:-1],
    "both ends": torch.linspace(-math.pi / 2, math.pi / 2, 121),
    "three quarters, backwards": torch.linspace(9, 9 - 1.5 * math.pi, 180),
    "a turn": torch.linspace(0, 2 * math.pi, 241)[:-1],
    "golden angles": torch.arange(233) * math.pi * (3 - 5**0.5),
    "crowded at one end": torch.linspace(0.3, 1, 200) ** 2 * math.pi / 0.91,
}


@geometries
@pytest.mark.parametrize("arc", ARCS)
def test_filtered_backprojection_inverts_exact_integrals(arc, options):
    angles = ARCS[arc].double()
    if "source_distance" in options and angles.max() - angles.min() < 4:
        angles = angles * 1.3  # half a turn and the width of the fan
    scanner = Radon(SIZE, angles, **options)
    y = integrals_of_blob(angles, **options | {"detectors": scanner.detectors})
    close(scanner.filtered_backprojection(y), blob(), 0.015 * max(1, scanner.spacing) ** 2)


@pytest.mark.parametrize("fan", [{}, FAN])
def test_a_whole_turn_needs_little_more_than_half_the_detector(fan):
    angles, options = ARCS["a turn"].double(), {"detectors": 50, "centre": 6.0, **fan}
    y = integrals_of_blob(angles, **options)
    close(Radon(SIZE, angles, **options).filtered_backprojection(y), blob(), 0.02)


@functools.cache
def phantom():
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (101, 101))


@pytest.mark.parametrize("filter", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filtered_backprojection_equals_scikit_images(filter):
    degrees = np.arange(0.0, 180, 2)
    sinogram = skimage.transform.radon(phantom(), degrees)
    theirs = skimage.transform.iradon(sinogram, degrees, filter_name=filter)
    scanner = Radon(101, np.radians(degrees), 101)
    ours = scanner.filtered_backprojection(tensor(sinogram.T)[None, None], filter)[0, 0]
    close(ours, theirs, 1e-10 if filter == "ramp" else 5e-3)


def test_the_rotation_axis_is_found():
    angles = ARCS["half a turn"].double()
    y = torch.cat([integrals_of_blob(angles, 64, centre=centre) for centre in (25.3, 36.0)])
    close(estimate_centre(y + 0.01 * randn(*y.shape), angles), [25.3, 36.0], 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Radon((4, 8, 8), 5), "size must be"),
        (lambda: Radon(8, rand(0)), "at least one view"),
        (lambda: Radon(8, tensor([0, math.nan])), "angles must be finite"),
        (lambda: Radon(8, 5, spacing=0), "spacing must be positive"),
        (lambda: Radon(8, 5, source_distance=4), "outside the image"),
        (lambda: Radon(8, 5, detector_distance=4), "give source_distance"),
        (lambda: Radon(8, rand(2, 5), centre=rand(3)), "centre must be"),
        (lambda: Radon(8, rand(2, 5))(rand(3, 1, 8, 8)), "2 geometries, for a batch of 3"),
        (lambda: Radon(8, 5).filtered_backprojection(rand(1, 1, 14, 5)), r"\(B, C, 5, 14\)"),
        (lambda: Radon(8, 5).filtered_backprojection(rand(1, 1, 5, 14), "box"), "filter must"),
        (lambda: estimate_centre(rand(1, 1, 14, 5), 5), "14 views"),
        (lambda: estimate_centre(-rand(1, 1, 5, 14), 5), "positive sum"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
