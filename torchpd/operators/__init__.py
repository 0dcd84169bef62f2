"""Linear maps with exact adjoints and true upper bounds on their norms."""

from torchpd.operators._axis import estimate_centre
from torchpd.operators._base import Identity, NormEstimateWarning, Operator
from torchpd.operators._block import Block, Row, Stack
from torchpd.operators._bounded import with_estimated_norm
from torchpd.operators._coils import estimate_coils
from torchpd.operators._cone_beam import ConeBeam
from torchpd.operators._convolution import Convolution
from torchpd.operators._custom import LinearMap, as_physics, check_adjoint
from torchpd.operators._differences import Gradient, SymmetrisedGradient
from torchpd.operators._filter_bank import FilterBank
from torchpd.operators._fourier import FFT, MRI
from torchpd.operators._matrix import Matrix
from torchpd.operators._radon import Radon
from torchpd.operators._sampling import Downsample, Mask, RealChannels
from torchpd.operators._sharded import Sharded
from torchpd.operators._wavelet import Wavelet

__all__ = [
    "FFT",
    "MRI",
    "Block",
    "ConeBeam",
    "Convolution",
    "Downsample",
    "FilterBank",
    "Gradient",
    "Identity",
    "LinearMap",
    "Mask",
    "Matrix",
    "NormEstimateWarning",
    "Operator",
    "Radon",
    "RealChannels",
    "Row",
    "Sharded",
    "Stack",
    "SymmetrisedGradient",
    "Wavelet",
    "as_physics",
    "check_adjoint",
    "estimate_centre",
    "estimate_coils",
    "with_estimated_norm",
]
