"""The iterations, each with the region of steps in which it converges."""

from torchpd._core.batch import per_sample
from torchpd._problem import BoundProblem
from torchpd.methods._alm import DPALM, LPALM, RPALM, ProximalALM
from torchpd.methods._base import Interval, Method
from torchpd.methods._gafba import AFBA, GAFBA, GAFBA1, GCPPPA, PDHG, CondatVu
from torchpd.methods._gafba_variants import ExtendedGAFBA, FastGAFBA
from torchpd.methods._metrics import Metric
from torchpd.methods._papc import PAPC, LinearisedALM
from torchpd.methods._primal_pdhg import AcceleratedPDHG, PrimalPDHG
from torchpd.methods._relaxed import Relaxed

__all__ = [
    "AFBA",
    "DPALM",
    "GAFBA",
    "GAFBA1",
    "GCPPPA",
    "LPALM",
    "PAPC",
    "PDHG",
    "RPALM",
    "AcceleratedPDHG",
    "BoundProblem",
    "CondatVu",
    "ExtendedGAFBA",
    "FastGAFBA",
    "Interval",
    "LinearisedALM",
    "Method",
    "Metric",
    "PrimalPDHG",
    "ProximalALM",
    "Relaxed",
    "per_sample",
]
