"""The one place that picks what runs a plan."""

from torch import Tensor

from torchpd._backends.compiled import Compiled
from torchpd._backends.cpu.backend import Denoiser, Kernels
from torchpd._engine.stepping import Backend

BACKENDS = ("auto", "eager", "compile")
IMAGE_BACKENDS = (*BACKENDS, "fused")


def backend_for(name: str, images: bool = False) -> Backend:
    """Kernels are built at their first call, which only the layers for `images` repay."""
    if name == "compile":
        return Compiled()
    return Kernels() if images and name != "eager" else Backend()


def denoiser_for(name: str, y: Tensor, objection: str | None) -> Denoiser | None:
    """The kernels for whole iterations of TV denoising, if `name` wants them and they can run.

    `objection` says why the caller's problem is not theirs.
    """
    if name not in ("auto", "fused"):
        return None
    objection = objection or Denoiser.objection(y)
    if objection and name == "fused":
        raise ValueError(f"backend='fused' does not apply: {objection}; 'auto' would fall back")
    return Denoiser() if objection is None and Denoiser.can_run(y) else None
