"""The networks that `learned_reconstruction.py` trains beside ours, from deepinv's parts."""

import deepinv
import torch
from torch import Tensor, nn

from torchpd.operators import Operator, Radon

MEMORY = 5  # cited (Adler and Öktem): the channels of the primal and of the dual iterate


def as_planes(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1)


def as_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


class Lowered(nn.Module):
    """A network whose convolutions may run in bfloat16 while it trains."""

    def __init__(self, network: nn.Module, bfloat16: bool) -> None:
        super().__init__()
        self.network, self.bfloat16 = network.to(memory_format=torch.channels_last), bfloat16

    def forward(self, *inputs: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=self.bfloat16 and self.training):
            return self.network(*inputs).float()


class PDNet(nn.Module):
    """Adler and Öktem's ten iterations, from zero, on the operator scaled to norm 1."""

    def __init__(self, A: Radon, bfloat16: bool) -> None:
        super().__init__()
        self.primal, self.dual = (
            nn.ModuleList(Lowered(block(), bfloat16) for _ in range(10))
            for block in (deepinv.models.PDNet_PrimalBlock, deepinv.models.PDNet_DualBlock)
        )
        self.size, self.norm = A.size, float(A.norm_bound(torch.zeros(1, 1, *A.size)))

    def forward(self, y: Tensor, A: Operator, noise: float) -> Tensor:
        x, u = y.new_zeros(len(y), MEMORY, *self.size), y.new_zeros(len(y), MEMORY, *y.shape[2:])
        for primal, dual in zip(self.primal, self.dual, strict=True):
            u = dual(u, A(x[:, 1:2]) / self.norm, y / self.norm)
            x = primal(x, A.adjoint(u[:, :1]) / self.norm)
        return x[:, :1]


class PostProcessing(nn.Module):
    """A residual U-Net after filtered back-projection, or after the zero-filled image."""

    def __init__(self, A: Operator, bfloat16: bool) -> None:
        super().__init__()
        planes = 1 if isinstance(A, Radon) else 2
        net = deepinv.models.UNet(
            planes, planes, batch_norm=False, channels_per_scale=(32, 32, 64, 64, 128)
        )
        self.net = Lowered(net, bfloat16)

    def forward(self, y: Tensor, A: Operator, noise: float) -> Tensor:
        if isinstance(A, Radon):
            return self.net(A.filtered_backprojection(y, "hann"))
        return as_complex(self.net(as_planes(A.adjoint(y))))


class MoDL(nn.Module):
    """deepinv's, with its default denoiser and depth."""

    def __init__(self, A: Operator, bfloat16: bool) -> None:
        super().__init__()
        denoiser = deepinv.models.DnCNN(2, 2, depth=7, pretrained=None)
        self.net = deepinv.models.MoDL(Lowered(denoiser, bfloat16))
        self.physics = deepinv.physics.LinearPhysics(
            lambda x, **_: as_planes(A(as_complex(x))),
            lambda y, **_: as_planes(A.adjoint(as_complex(y))),
        )

    def forward(self, y: Tensor, A: Operator, noise: float) -> Tensor:
        return as_complex(self.net(as_planes(y), self.physics))


PEERS = {"pdnet": PDNet, "unet": PostProcessing, "modl": MoDL}
