"""Our operator as a deepinv physics. Only `as_physics` imports this, since it needs deepinv."""

from deepinv.physics import LinearPhysics, NoiseModel
from torch import Tensor

from torchpd.operators._base import Operator


class OperatorPhysics(LinearPhysics):
    """Parameters such as `sigma` are for the noise model, so the map ignores them."""

    def __init__(self, operator: Operator, noise_model: NoiseModel | None) -> None:
        super().__init__(**({} if noise_model is None else {"noise_model": noise_model}))
        self.operator = operator

    def A(self, x: Tensor, **_: object) -> Tensor:
        return self.operator(x)

    def A_adjoint(self, y: Tensor, **_: object) -> Tensor:
        return self.operator.adjoint(y)
