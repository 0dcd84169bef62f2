"""The proximal map of total variation, to a tolerance."""

import dataclasses

from torch import Tensor, nn

from torchpd._backends.selection import IMAGE_BACKENDS, backend_for
from torchpd._core.batch import Scalar
from torchpd._core.checks import check_choice, check_count
from torchpd._core.tracing import plain, untraced, without_autocast
from torchpd._core.vmap import opaque
from torchpd._engine.instance import Instance
from torchpd._problem import bound
from torchpd._result import Result, warn_unless_converged
from torchpd._solve import Options, check_tolerance
from torchpd.layers._measurements import Measurements
from torchpd.layers.tv._model import TVModel
from torchpd.layers.tv._prox_solver import DenoisingPoint, denoise_to_tolerance


class TVProx(nn.Module):
    """The proximal map of total variation, `argmin_x ½‖x − y‖² + Σ weight·|∇x|`, to a tolerance.

    Gradients reach `y` and `weight` by implicit differentiation. Their solve aims at `tol` too, but
    settles for `√tol` once it has taken twice the iterations of the forward solve. A smaller `tol`
    gives a more exact gradient.

    Args:
        tol: The relative KKT residual at which each sample stops. By default it is 1e-5 in single
            and 1e-7 in double precision.
        max_iter: The most iterations that a solve may take.
        isotropic: Whether `|∇x|` is the Euclidean length of a pixel's differences, rather than
            the sum of their absolute values.
        backend: What runs the iterations: "auto", "eager", "compile", "fused" (CPU kernels) or
            "triton" (GPU kernels).
        coupled: Whether to take one norm over all channels, so that they share their edges.

    Example:
        >>> import torch
        >>> from torchpd.layers import TVProx
        >>> edge = torch.tensor([[[[0.0, 1.0]]]])
        >>> TVProx()(edge, 0.1).round(decimals=3)
        tensor([[[[0.1000, 0.9000]]]])
    """

    def __init__(
        self,
        tol: float | None = None,
        max_iter: int = 20_000,
        isotropic: bool = True,
        backend: str = "auto",
        *,
        coupled: bool = False,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, IMAGE_BACKENDS)
        self.tol, self.max_iter = check_tolerance(tol), check_count("max_iter", max_iter)
        self.backend = backend
        self._model = TVModel(bool(isotropic), bool(coupled))

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}, isotropic={self._model.isotropic}"

    def forward(self, y: Tensor, weight: Scalar) -> Tensor:
        """The denoised `y`, in its shape. It warns if a sample does not converge.

        Args:
            y: The noisy signals, images or volumes, `(B, C, *space)`.
            weight: A number, `(B,)`, or a map that broadcasts against `y`.
        """
        result = self.solve(y, weight)
        warn_unless_converged(result, "TVProx")
        return result.x

    def solve(self, y: Tensor, weight: Scalar) -> Result:
        """The same as calling the layer, but gives a `Result` with the dual, status and residual.

        Args:
            y: The noisy signals, images or volumes, `(B, C, *space)`.
            weight: A number, `(B,)`, or a map that broadcasts against `y`.
        """
        with without_autocast(y):
            return untraced(self._solve, Measurements(y, None, None), weight)

    def _solve(self, given: Measurements, weight: Scalar) -> Result:
        y, weight = given.y, self._model.fitted(weight, given.y)
        instance = Instance(*self._model.problem(y, None, weight, y))
        start, problem = (instance.x, instance.y), bound(instance.terms, instance.x, instance.y)
        options = Options(self.tol, self.max_iter, "implicit", backend_for(self.backend, y))
        settings = options.settings(instance)
        answer = opaque(denoise_to_tolerance, problem, start, settings)
        # It would take a whole iteration to find that nothing needs a gradient.
        if y.requires_grad or weight.requires_grad or not plain(y):
            # The linearised problem has kernels for fewer shapes.
            backend = backend_for(self.backend, y, insists=False)
            settings = dataclasses.replace(settings, backend=backend)
            answer = DenoisingPoint(problem, answer, settings).differentiable(answer)
        result = instance.result(answer)
        return result._restated(x=given.finished(result.x))
