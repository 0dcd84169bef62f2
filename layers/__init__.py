"""Primal-dual solvers as `nn.Module`s. A call returns `x`, and `.solve` the whole `Result`."""

from typing import Any

from torchpd.layers import _legacy
from torchpd.layers._consensus import ConsensusLayer
from torchpd.layers._unrolled import GAFBALayer, PAPCLayer, UnrolledLayer
from torchpd.layers.learned._model import LearnedTV
from torchpd.layers.learned._primal_dual import LearnedPrimalDual
from torchpd.layers.noise._consistency import ConsistencyWarning, make_consistent
from torchpd.layers.noise._levels import estimate_noise
from torchpd.layers.programs._qp import QPLayer
from torchpd.layers.programs._unrolled_qp import UnrolledQP
from torchpd.layers.tv._layer import TVLayer
from torchpd.layers.tv._prox import TVProx
from torchpd.layers.tv._selection import choose_weight

__all__ = [
    "ConsensusLayer",
    "ConsistencyWarning",
    "GAFBALayer",
    "LearnedPrimalDual",
    "LearnedTV",
    "PAPCLayer",
    "QPLayer",
    "TVLayer",
    "TVProx",
    "UnrolledLayer",
    "UnrolledQP",
    "choose_weight",
    "estimate_noise",
    "make_consistent",
]

_legacy.restore_module_names()


def __getattr__(name: str) -> Any:
    """`CvxpySolver` needs an extra, whose import takes a second."""
    if name != "CvxpySolver":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchpd.layers.programs._cvxpy import CvxpySolver

    return CvxpySolver
