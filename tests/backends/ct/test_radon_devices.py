"""CT's GPU code, checked without a GPU; and on one, where there is one."""

from pathlib import Path

import pytest
import torch
from backends.test_devices import needs_cuda, needs_triton, run
from support import close, rand

from torchpd.layers import TVLayer
from torchpd.operators import ConeBeam, Radon

HERE = Path(__file__).parent


@needs_triton
def test_the_kernels_in_the_interpreter():
    run("-m", "pytest", "-q", HERE / "radon_in_interpreter.py", TRITON_INTERPRET="1")


def test_on_a_stand_in_device():
    run("-m", "pytest", "-q", HERE / "radon_on_stand_in.py")


@needs_triton
@pytest.mark.parametrize("dtype", ["fp32", "fp64"])
@pytest.mark.parametrize(
    "gpu", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)], ids=str
)
def test_the_kernels_compile(gpu, dtype):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchpd._backends.ct import cone_gpu
    from torchpd._backends.ct import gpu as rays

    cases = [(kernel, {}) for kernel in (rays.project, rays.spread, cone_gpu.project)]
    for kernel, flags in cases + [(cone_gpu.spread, {"SMEARS": flag}) for flag in (False, True)]:
        kinds = {name: f"*{dtype}" if k < 4 else "i32" for k, name in enumerate(kernel.arg_names)}
        # Triton makes a constant of any argument that is 1.
        ones = dict.fromkeys(kernel.arg_names[4:], 1) if dtype == "fp64" else {}
        constants = ones | {"BLOCK": rays.BLOCK} | flags
        source = ASTSource(kernel, kinds | dict.fromkeys(constants, "constexpr"), constants)
        assert triton.compile(source, target=GPUTarget(*gpu)).kernel


@needs_cuda
@pytest.mark.parametrize("options", [{}, {"source_distance": 200.0, "spacing": 0.7}])
def test_cuda_equals_the_cpu(options):
    angles, x = 7 * rand(2, 40), rand(2, 3, 101, 77)
    here, there = (Radon((101, 77), a, **options) for a in (angles, angles.cuda()))
    y = here(x)
    close(there(x.cuda()).cpu(), y, 1e-10)
    close(there.adjoint(y.cuda()).cpu(), here.adjoint(y), 1e-8)
    close(there.filtered_backprojection(y.cuda()).cpu(), here.filtered_backprojection(y), 1e-8)
    assert torch.equal(there.adjoint(y.cuda()), there.adjoint(y.cuda()))


@needs_cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spacing", [0.8, (2.9, 2.0)])
def test_a_cone_on_cuda_equals_the_cpu(spacing, dtype):
    options = {"source_distance": 300.0, "detector_distance": 150.0, "offset": (3, -2, 5)}
    angles, x = 7 * rand(2, 12), rand(2, 2, 150, 41, 33).to(dtype)
    here, there = (
        ConeBeam(x.shape[2:], a, spacing=spacing, **options) for a in (angles, angles.cuda())
    )
    y, tolerance = here(x), 1e-10 if dtype == torch.float64 else 2e-4
    for method, value in (("__call__", x), ("adjoint", y), ("filtered_backprojection", y)):
        wanted = getattr(here, method)(value)
        close(getattr(there, method)(value.cuda()).cpu(), wanted, tolerance * wanted.max().item())
    assert torch.equal(there.adjoint(y.cuda()), there.adjoint(y.cuda()))


@needs_cuda
def test_a_layer_on_a_cone_has_the_same_image_and_gradient_on_cuda():
    scanner, x, results = ConeBeam(16, 10, source_distance=40.0), rand(1, 1, 16, 16, 16), []
    for device in ("cpu", "cuda"):
        start = x.to(device).detach().requires_grad_()
        image = TVLayer(5, 0.5).to(device)(scanner(start), scanner)
        results.append(torch.cat([image, *torch.autograd.grad(image.square().sum(), start)]).cpu())
    close(*results, 1e-5)
