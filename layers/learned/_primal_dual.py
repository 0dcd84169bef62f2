"""A learned primal-dual method that ends in a convex problem."""

from torch import Tensor

from torchpd._core.checks import check_count, check_tensor
from torchpd.layers.learned._base import Model, setting
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned.kinds._staged import PrimalDual

SMOOTHING = 0.01  # tuned: of the start, as in `LearnedTV`


class LearnedPrimalDual(Model):
    """A primal-dual method for TV reconstruction, with a network between its steps.

    Each stage takes two steps on `½‖operator(x) − y‖²/‖operator‖² + Σ w·|∇x|`. A network with
    memory then corrects `x` and predicts `w` again. Its last image `z` and weights state

        ½‖operator(x) − y‖²/‖operator‖² + ½‖x − z‖² + Σ w·|∇x|.

    That problem is strongly convex and fixed, so more `iterations` converge to its minimiser and
    keep what the network found. Untrained, the model is TV with a weight that suits the noise.
    It takes images `(B, C, H, W)` and volumes `(B, C, D, H, W)`, real or complex, in any units.

    Args:
        iterations: How many steps solve the last problem.
        stages: How many times the network runs.
        width: The hidden channels of the network.
        dimensions: With 2 the network sees each slice of a volume on its own. With 3 its filters
            span the slices, and the model takes volumes only.
        consistent: Whether a call ends with `make_consistent`. `solve` never does. It can be
            changed later, and must be False to export a model or to capture it in a CUDA graph.
        backend: What runs the last problem, as in `TVLayer`.
        backward: How the last problem is differentiated, as in `TVLayer`.

    Example:
        >>> import torch
        >>> from torchpd.operators import Radon
        >>> scanner, x = Radon(16, 8), torch.ones(1, 1, 16, 16)
        >>> y = scanner(x) + 0.1 * torch.randn_like(scanner(x))
        >>> LearnedPrimalDual(stages=5)(y, scanner, noise=0.1).shape
        torch.Size([1, 1, 16, 16])
    """

    _stored_as = "LearnedPrimalDual"
    _arguments = "iterations", "stages", "width", "dimensions", "consistent"
    consistent = setting("consistent", may_change=True)

    def __init__(
        self,
        iterations: int = 5,
        *,
        stages: int = 10,
        width: int = 32,
        dimensions: int = 2,
        consistent: bool = True,
        backend: str = "auto",
        backward: str = "unroll",
    ) -> None:
        if dimensions not in (2, 3):
            raise ValueError(f"dimensions must be 2 or 3, got {dimensions!r}")
        settings = Settings(
            iterations,
            channels=1,
            width=width,
            filter_size=None,
            isotropic=True,
            smoothing=SMOOTHING,
            dimensions=dimensions,
            stages=check_count("stages", stages),
            consistent=consistent,
        )
        super().__init__(settings, backend, backward)

    @property
    def _kind(self) -> PrimalDual:
        return PrimalDual(self, self._settings)

    def _check_layout(self, name: str, x: Tensor) -> None:
        layout = "(B, C, H, W) or " * (self.dimensions == 2) + "(B, C, D, H, W)"
        check_tensor(name, x, layout, range(2 + self.dimensions, 6))
