"""Layers and solves that a device must run as the CPU does, on images of (2, 3, 8, 8)."""

import torch

from torchpd import Problem, solve
from torchpd.consensus import Network
from torchpd.functions import L1, L21, Box, ElasticNet, Equals, ProductCone, SquaredL2
from torchpd.layers import (
    ConsensusLayer,
    GAFBALayer,
    LearnedPrimalDual,
    LearnedTV,
    PAPCLayer,
    QPLayer,
    TVLayer,
    TVProx,
    UnrolledLayer,
)
from torchpd.operators import (
    MRI,
    Convolution,
    Gradient,
    Radon,
)


def blurred(layer, y):
    return layer(y, Convolution(y[0, 0, :3, :3] / 4))


def scanned(layer, y):
    scanner = MRI(y[0, 0] > 0.3)
    return layer(scanner(y), scanner).abs()


def on_matrix(layer, y):
    problem = Problem(g=ElasticNet(0.1), h=Equals(y[:, 0, 0, :4]), K=y[0, 1, :4])
    return layer(problem, y[:, 2, 0])


def on_image(layer, y):
    return layer(Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient()), y)


def in_cones(layer, y):
    cones = ProductCone(nonnegative=2, second_order=[3], power=[0.3])
    return layer(Problem(f=SquaredL2(y[:, 0, 0]), h=cones, K=y[0, 1]), y[:, 0, 0])


def smeared(x):
    return x + 0.5 * x.roll(1, -1)


def projected(scanner):
    return lambda layer, y: layer(scanner(y), scanner)


FIXED_LENGTH = {
    "tv": (lambda: TVLayer(4, [0.1, 0.2]), lambda layer, y: layer(y)),
    "tv map": (lambda: TVLayer(4, None), lambda layer, y: layer.solve(y, weight=y / 9).x),
    "tv blur": (lambda: TVLayer(4, data="poisson", tgv=2.0, bounds=(0, 1)), blurred),
    "learned": (lambda: LearnedTV(3, width=4), scanned),
    "colour": (lambda: LearnedTV.pretrained("denoise-color"), lambda layer, y: layer(y)),
    "filters": (lambda: LearnedTV(3, width=4, filter_size=3), blurred),
    "gafba": (lambda: GAFBALayer(4), on_matrix),
    "accelerated": (lambda: UnrolledLayer(4, "accelerated-pdhg"), on_matrix),
    "papc": (lambda: PAPCLayer(4), on_image),
    "cones": (lambda: GAFBALayer(2), in_cones),
    "ct": (lambda: TVLayer(4), projected(Radon(8, 100, 60))),
    "few rays": (lambda: TVLayer(2), projected(Radon(8, 5, source_distance=20.0))),
    "function": (lambda: TVLayer(2), lambda layer, y: layer(y, smeared)),
    "primal-dual": (lambda: LearnedPrimalDual(2, stages=2, width=4, consistent=False), scanned),
    "nodes": (
        lambda: ConsensusLayer(Network.ring(2), 3),
        lambda layer, y: layer(Problem(f=SquaredL2(y)), y),
    ),
}
OTHERS = {
    "prox": (lambda: TVProx(1e-5), lambda layer, y: layer(y, 0.03)),
    "qp": (QPLayer, lambda layer, y: layer(y[0, 0] @ y[0, 0].T, -y[:, 1, 0], y[1, 2], 0.2, 1.0)),
    "solve": (
        torch.nn.Identity,
        lambda _, y: solve(Problem(SquaredL2(y[:, 0, 0]), Box(0), L1(0.1), y[0, 1]), y[:, 2, 0]).x,
    ),
}


def value_and_gradient(call, layer, y):
    x = call(layer, y := y.detach().requires_grad_())
    return x.detach(), torch.autograd.grad(x.square().sum(), y)[0]


def pursuit(y):
    return Problem(g=L1(), h=Equals(y[:, 0, 0, :4]), K=y[0, 1, :4] - 0.5), y[:, 2, 0]


def impossible(y):
    return Problem(g=Box(0), h=Equals(y[:, 0, 0, :4] - 1), K=y[0, 1, :4]), y[:, 2, 0]


SOLVES = {
    "pursuit": lambda y: solve(*pursuit(y), "gafba", history=True),
    "impossible": lambda y: solve(*impossible(y), "pdhg", progress=True),
    "tv": lambda y: solve(Problem(f=SquaredL2(y), h=L21(0.1), K=Gradient()), y),
    "prox": lambda y: TVProx().solve(y, 0.25),
}
