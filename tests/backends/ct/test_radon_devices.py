"""CT's GPU code, checked without a GPU; and on one, where there is one."""

from pathlib import Path

import pytest
import torch
from backends.test_devices import needs_cuda, needs_triton, run
from support import close, rand

from torchpd.operators import Radon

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

    from torchpd._backends.ct import gpu as rays

    for kernel in (rays.project, rays.spread):
        kinds = {name: f"*{dtype}" if k < 4 else "i32" for k, name in enumerate(kernel.arg_names)}
        # Triton makes a constant of any argument that is 1.
        ones = dict.fromkeys(kernel.arg_names[4:], 1) if dtype == "fp64" else {}
        constants = ones | {"BLOCK": rays.BLOCK}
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
