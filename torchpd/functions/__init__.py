"""Convex functions with their values, gradients and proxes."""

from torchpd.functions._base import Function, QuadraticForm, Sizes, Zero
from torchpd.functions._combinations import Restricted, Scaled, Shifted
from torchpd.functions._cone_product import ProductCone
from torchpd.functions._cones import ExponentialCone, PowerCone
from torchpd.functions._custom import Proximable, Smooth
from torchpd.functions._denoiser import Denoiser
from torchpd.functions._entropy import Entropy, KullbackLeibler, LogSumExp
from torchpd.functions._losses import Hinge, Logistic, Poisson, Transmission
from torchpd.functions._norms import L1, L2, L21, ElasticNet, Huber, LInf
from torchpd.functions._quadratic import Linear, Quadratic, SquaredL2
from torchpd.functions._ridge import ConvexRidge
from torchpd.functions._separable import SeparableSum
from torchpd.functions._sets import (
    Ball,
    Box,
    Equals,
    HalfSpace,
    Indicator,
    SecondOrderCone,
    Simplex,
)
from torchpd.functions._spectral import Nuclear, SemidefiniteCone

__all__ = [
    "L1",
    "L2",
    "L21",
    "Ball",
    "Box",
    "ConvexRidge",
    "Denoiser",
    "ElasticNet",
    "Entropy",
    "Equals",
    "ExponentialCone",
    "Function",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Indicator",
    "KullbackLeibler",
    "LInf",
    "Linear",
    "LogSumExp",
    "Logistic",
    "Nuclear",
    "Poisson",
    "PowerCone",
    "ProductCone",
    "Proximable",
    "Quadratic",
    "QuadraticForm",
    "Restricted",
    "Scaled",
    "SecondOrderCone",
    "SemidefiniteCone",
    "SeparableSum",
    "Shifted",
    "Simplex",
    "Sizes",
    "Smooth",
    "SquaredL2",
    "Transmission",
    "Zero",
]
