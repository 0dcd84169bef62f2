"""GPU code, checked without a GPU."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from support import tensor

import torchpd
from torchpd._backends.tv.denoising import denoise, denoise_backward
from torchpd._backends.tv.reference import Grid
from torchpd.layers import TVLayer, TVProx
from torchpd.operators import Gradient

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def run(*arguments, cwd=None, **environment):
    command, variables = [sys.executable, *map(str, arguments)], os.environ | environment
    done = subprocess.run(command, env=variables, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-2000:]
    return done.stdout


@needs_triton
def test_triton_kernels_in_the_interpreter():
    run("-m", "pytest", "-q", Path(__file__).with_name("in_interpreter.py"), TRITON_INTERPRET="1")


def test_layers_and_the_command_on_a_stand_in_device():
    run("-m", "pytest", "-q", Path(__file__).with_name("on_stand_in.py"))


def spills(built):
    import triton

    if "amdgcn" in built.asm:
        return int(re.search(r"\.vgpr_spill_count:\s*(\d+)", built.asm["amdgcn"])[1])
    Path("kernel.cubin").write_bytes(built.asm["cubin"])
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    usage = subprocess.run([tool, "-res-usage", "kernel.cubin"], capture_output=True, text=True)
    return int(re.search(r"STACK:(\d+)", usage.stdout)[1])


@needs_triton
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "gpu", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)], ids=str
)
def test_kernels_compile_without_spills(gpu, dtype, tmp_path, monkeypatch):
    """Each launch goes through Triton's own launcher, and stops once its binary is built."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime import JITFunction, driver

    from torchpd._backends.filters.gpu import clip, clip_backward
    from torchpd._backends.tv.gpu.steps import step, step_backward

    def launcher(kernel, grid):
        return lambda *given, **options: built.add(
            kernel.run(*given, grid=grid, warmup=True, **options)
        )

    built, device = set(), Mock()
    device.get_current_device.return_value = gpu
    device.get_current_target.return_value = GPUTarget(*gpu)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(driver, "_active", device)
    monkeypatch.setattr(JITFunction, "__getitem__", launcher)
    monkeypatch.setattr(torch.version, "hip", "7" if gpu[0] == "hip" else None)

    z, steps = torch.zeros(1, 1, 5, 7, dtype=dtype), torch.zeros(14, 5, dtype=dtype)
    start = z, z.repeat(1, 2, 1, 1)
    for maps in (1, 2):
        denoise_backward(*start, z, z.repeat(1, maps, 1, 1), steps, *start, *start, "gpu")
    denoise(z, z.repeat(1, 3, 1, 1), steps, *start, "gpu", 0)
    clip_backward(clip(z, z), z, z)
    for image, isotropic in ((z, True), (1j * z[None], False)):
        grid = Grid.of(image, [1.0] * (image.ndim - 2), isotropic)
        x, y = grid.edges[:1], grid.edges[None]
        given = x, y, x, x, y[:, :1] if isotropic else y, steps[:1]
        step_backward(grid, *given, *step(grid, *given))
    assert [spills(kernel) for kernel in built] == [0] * 13


def test_triton_is_refused_where_it_cannot_run():
    with pytest.raises(ValueError, match="backend='triton' does not apply"):
        TVLayer(2, backend="triton")(torch.rand(1, 1, 4, 4))


@pytest.mark.parametrize("options", [{}, {"isotropic": False}, {"coupled": True}])
def test_the_eager_backward_of_the_prox_costs_little_more_than_its_forward(options, monkeypatch):
    import skimage.data

    clean = torch.tensor(skimage.data.astronaut()[100:132, 200:232, :2] / 255).permute(2, 0, 1)
    y = (clean + 0.1 * torch.randn(1, 2, 32, 32)).requires_grad_()
    weight, calls, apply = tensor(0.1, requires_grad=True), [], Gradient.__call__

    def gradients(x):
        return torch.autograd.grad((x - clean).square().sum(), (y, weight))

    with monkeypatch.context() as patch:
        patch.setattr("torchpd.layers.tv._prox_solver.PATIENCE", 1000)
        patient = gradients(TVProx(**options)(y.float(), weight))
    monkeypatch.setattr(Gradient, "__call__", lambda K, x: calls.append(1) or apply(K, x))
    x = TVProx(backend="eager", **options)(y.float(), weight)
    forward = len(calls)
    for found, wanted in zip(gradients(x), patient, strict=True):
        assert (found - wanted).norm() <= 0.005 * wanted.norm()
    assert len(calls) - forward <= 2.5 * forward


WITHOUT_PRIVATE_INTERFACES = """
import importlib, pytest, torch
import torch._subclasses.fake_tensor as fakes
from support import close
from torchpd._core import tracing
from torchpd.layers import QPLayer, TVLayer, TVProx

with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match="has no") as seen:
    patch.delattr(fakes, "is_fake")
    patch.delattr(torch._C, "_are_functorch_transforms_active")
    patch.delattr(torch._C._functorch, "get_interpreter_stack")
    patch.delattr(torch.autograd.forward_ad, "_current_level")
    patch.delattr(torch._C._functorch, "is_legacy_batchedtensor")
    patch.delattr(torch, "_assert_async")
    importlib.reload(tracing)
assert len(seen) == 6
y, weight = torch.tensor([[[[0.0, 1.0]]]]), torch.tensor(0.1, requires_grad=True)
for x in (
    TVLayer(200, None)(y, weight=weight),
    TVProx()(y, weight),
    QPLayer()(torch.eye(2), -y[0, 0], torch.eye(2), weight, 1 - weight),
):
    close(x.flatten(), [0.1, 0.9], 1e-4)
    close(torch.autograd.grad(x.flatten()[0], weight)[0], 1.0, 1e-3)
"""


def test_missing_private_interfaces_of_torch_give_warnings():
    paths = Path(__file__).parents[1], Path(torchpd.__file__).parents[1]
    run("-c", WITHOUT_PRIVATE_INTERFACES, PYTHONPATH=os.pathsep.join(map(str, paths)))


KERNEL = """
from torchpd._backends.tv.cpu.rows import inverse_length, load, store
from torchpd._backends.tv.cpu.tiles import kernel

@kernel
def invert(v):
    store(v, 0, inverse_length(load(v, 0), load(v, 0), 0.0))
"""
CALL = """
import numpy as np
from torchpd._backends.tv.cpu.example import invert
invert(v := np.ones(16))
print(round(v[0], 3))
"""


def test_numbas_cache_follows_edits_and_is_optional(tmp_path):
    package = tmp_path / "torchpd"
    ignored = shutil.ignore_patterns("__pycache__", "layers", "training")
    shutil.copytree(Path(torchpd.__file__).parent, package, ignore=ignored)
    (source := package / "_backends/tv/cpu/example.py").write_text(KERNEL)
    assert run("-c", CALL, cwd=tmp_path) == "0.707\n"
    simd = package / "_backends/cpu/simd.py"
    simd.write_text(simd.read_text().replace("builder.fdiv(", "builder.fmul("))
    assert run("-c", CALL, cwd=tmp_path) == "1.414\n"
    # A file where each folder should be leaves nowhere to write, even for root.
    shutil.rmtree(source.with_name("__pycache__"))
    source.with_name("__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(simd))
    assert run("-c", CALL, cwd=tmp_path, **nowhere) == "1.414\n"
