"""The one place that picks what runs a plan."""

from torch import Tensor

from torchpd._backends.compiled import Compiled
from torchpd._backends.cpu import backend as cpu
from torchpd._backends.cpu.programs import ProgramKernels
from torchpd._backends.denoising import Denoiser
from torchpd._backends.gpu import backend as gpu
from torchpd._core.batch import real_dtype
from torchpd._engine.program_backend import ProgramBackend
from torchpd._engine.stepping import Backend

BACKENDS = ("auto", "eager", "compile")
IMAGE_BACKENDS = (*BACKENDS, "fused", "triton")


def backend_for(name: str, images: Tensor | None = None) -> Backend:
    """Kernels are built at their first call, which only the layers for `images` repay."""
    if name == "compile":
        return Compiled()
    family = None if images is None else _family(name, images)
    return cpu.Kernels() if family == "fused" else gpu.TritonKernels() if family else Backend()


def program_backend_for(name: str, x: Tensor) -> ProgramBackend:
    """For quadratic and cone programs, which have kernels on the CPU alone."""
    return ProgramKernels() if x.is_cpu and _family(name, x) == "fused" else ProgramBackend()


def check_fit(name: str, y: Tensor, objection: str | None) -> None:
    """Refuse kernels that `name` insists on. `objection` says why the problem is not theirs."""
    if name == "fused" and not y.is_cpu:
        objection = objection or f"it runs on the CPU, and y is on {y.device}"
    if objection and name in ("fused", "triton"):
        raise _refusal(name, objection)


def denoiser_for(name: str, y: Tensor) -> Denoiser | None:
    """The kernels for whole iterations of TV denoising, if `name` wants them and they can run."""
    if Denoiser.objection(y) or (family := _family(name, y)) is None or not Denoiser.can_run(y):
        return None
    return cpu.NumbaDenoiser() if family == "fused" else gpu.TritonDenoiser()


def _family(name: str, x: Tensor) -> str | None:
    """The name of the kernels that `name` asks for, if they work where `x` is."""
    if name == "triton":
        if objection := gpu.objection(x.device):
            raise _refusal(name, objection)
        return name
    if name not in ("auto", "fused") or not Denoiser.can_run(x):
        return None
    if x.is_cpu:
        return "fused" if cpu.is_available() else None
    return "triton" if x.is_cuda and gpu.is_trusted(x.device, real_dtype(x)) else None


def _refusal(name: str, objection: str) -> ValueError:
    return ValueError(f"backend={name!r} does not apply: {objection}; 'auto' would fall back")
