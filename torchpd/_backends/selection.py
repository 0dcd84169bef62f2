"""The one place that picks what runs a plan."""

import torch
from torch import Tensor

from torchpd._backends import cpu, gpu
from torchpd._backends.compiled import Compiled
from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.families import CPU, GPU, takes_kernels
from torchpd._backends.filters.backend import FusedFilters
from torchpd._backends.gpu import trial
from torchpd._backends.programs.backend import ProgramKernels
from torchpd._backends.tv import recomputed
from torchpd._backends.tv.denoising import Denoising
from torchpd._backends.tv.fused_steps import FusedSteps
from torchpd._backends.tv.patches import Patches
from torchpd._core.batch import real_dtype
from torchpd._core.tracing import constant_in_graphs, plain
from torchpd._engine.programs.backend import ProgramBackend
from torchpd._engine.stepping import Backend, Eager, Iterate, Job
from torchpd.operators._base import Operator

BACKENDS = ("auto", "eager", "compile")
IMAGE_BACKENDS = (*BACKENDS, "fused", "triton")
# The backends of each family of kernels, fastest first.
CANDIDATES: dict[str, tuple[Backend, ...]] = {
    CPU: (Denoising(CPU), Patches(), FusedSteps(CPU), FusedFilters(CPU)),
    GPU: (Denoising(GPU), FusedSteps(GPU), FusedFilters(GPU)),
}
# The module of Numba kernels that each backend would have to compile.
LOOPS: dict[type[Backend], str] = {
    Denoising: recomputed.LOOPS,
    Patches: "tv.cpu.patch_loops",
    FusedSteps: "tv.cpu.step_loops",
    FusedFilters: "filters.cpu_loops",
}


def backend_for(name: str, images: Tensor | None = None, insists: bool = True) -> Backend:
    """What the argument `backend=name` stands for.

    Kernels are built at their first call, which only the layers for `images` repay. "fused" and
    "triton" raise where no kernel applies, unless `insists` is off.
    """
    if name == "compile":
        return FirstThatFits((Compiled(),))
    if images is None or (family := _family(name, images)) is None:
        return Eager()
    if family == CPU and name == "auto" and plain(images):
        return OnceRepaid(CANDIDATES[CPU])
    if family == CPU and not cpu.is_available():
        return Eager()
    return FirstThatFits(CANDIDATES[family], name if insists and name != "auto" else None)


def program_backend_for(name: str, x: Tensor) -> ProgramBackend:
    """For quadratic and cone programs, which have kernels on the CPU alone."""
    return ProgramKernels() if x.is_cpu and _family(name, x) == CPU else ProgramBackend()


class FirstThatFits(Eager):
    """Hands each run to the first candidate that has no objection, or else runs it eagerly.

    It asks at every run, since scaling and dropping finished samples replace a plan's problem.
    With `required`, the name that a user gave, it raises instead of running eagerly.
    """

    def __init__(self, candidates: tuple[Backend, ...], required: str | None = None) -> None:
        self.candidates, self.required = candidates, required
        self.compiles = any(backend.compiles for backend in candidates)

    def operator(self, K: Operator) -> Operator:
        for backend in self.candidates:
            K = backend.operator(K)
        return K

    def run(self, job: Job) -> Iterate:
        objections = []
        for backend in self.candidates:
            if (objection := backend.objection(job)) is None:
                return self._in_place_of(backend, job).run(job)
            objections.append(objection)
        if self.required and plain(job.iterate.point[0]):
            raise _refusal(self.required, "; ".join(dict.fromkeys(objections)))
        return super().run(job)

    def _in_place_of(self, backend: Backend, job: Job) -> Backend:
        return backend


class OnceRepaid(FirstThatFits):
    """Runs torch operations in place of a CPU kernel that is not yet worth compiling."""

    def operator(self, K: Operator) -> Operator:
        faster = super().operator(K)
        return faster if faster is K or is_repaid(LOOPS[FusedFilters]) else K

    def _in_place_of(self, backend: Backend, job: Job) -> Backend:
        recomputes = type(backend) is Denoising
        is_recorded = torch.is_grad_enabled() and not recomputes
        # The dual has two entries for a pixel of TV, and one for each filter of a bank.
        pixels = job.iterate.point[1].numel() // 2
        seconds = recomputed.eager_seconds(pixels, len(job.schedule), is_recorded)
        if is_repaid(LOOPS[type(backend)], seconds):
            return backend
        return FirstThatFits((recomputed.RecomputedDenoising(),)) if recomputes else Eager()


def _family(name: str, x: Tensor) -> str | None:
    """The kernels that `name` asks for, if they work where `x` is."""
    if name == "fused" and not x.is_cpu:
        raise _refusal(name, f"it runs on the CPU, and y is on {x.device}")
    if name == "triton" and (objection := gpu.objection(x.device)):
        raise _refusal(name, objection)
    if name in ("eager", "compile") or not takes_kernels(x):
        return None
    if name == "triton":
        return GPU
    if x.is_cpu:
        return CPU
    return GPU if x.is_cuda and _trusts_triton(x.device, real_dtype(x)) else None


@constant_in_graphs
def _trusts_triton(device: torch.device, dtype: torch.dtype) -> bool:
    return gpu.is_trusted(device, dtype, trial.disagreement)


def _refusal(name: str, objection: str) -> ValueError:
    return ValueError(f"backend={name!r} does not apply: {objection}; 'auto' would fall back")
