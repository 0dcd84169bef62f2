"""Primal-dual optimisation as PyTorch layers, with stepsizes that cannot leave their region."""

from torchpd import functions, methods, operators
from torchpd._problem import Problem
from torchpd._result import ConvergenceWarning, History, Result, Status
from torchpd._solve import solve
from torchpd.methods._base import StepsizeError

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning",
    "History",
    "Problem",
    "Result",
    "Status",
    "StepsizeError",
    "functions",
    "methods",
    "operators",
    "solve",
]
