"""Methods by name, and the choice among them."""

from torchpd._core.checks import check_choice
from torchpd._problem import BoundProblem
from torchpd.methods._alm import DPALM, LPALM, RPALM, ProximalALM
from torchpd.methods._base import Method
from torchpd.methods._gafba import AFBA, GAFBA, GAFBA1, GCPPPA, PDHG, CondatVu
from torchpd.methods._gafba_variants import ExtendedGAFBA, FastGAFBA
from torchpd.methods._papc import PAPC, LinearisedALM
from torchpd.methods._primal_pdhg import AcceleratedPDHG, PrimalPDHG

METHODS: dict[str, Method] = {
    method.name: method()
    for method in (
        *(GAFBA, FastGAFBA, ExtendedGAFBA, GCPPPA, GAFBA1, AFBA, PDHG, CondatVu),
        *(PAPC, LinearisedALM, PrimalPDHG, AcceleratedPDHG, DPALM, RPALM, LPALM, ProximalALM),
    )
}
# "auto" takes the first that fits. All three have τ and σ alone, and cost two applications.
PREFERRED = ("pdhg", "papc", "afba")


def as_method(method: str | Method) -> Method | None:
    """The method itself, or None for "auto"."""
    if isinstance(method, Method):
        return method
    check_choice("method", method, ("auto", *METHODS))
    return METHODS.get(method)


def fitting_method(method: Method | None, problem: BoundProblem) -> Method:
    """`method`, or for None the first preferred one that fits. Raises if it does not fit."""
    for candidate in [METHODS[name] for name in PREFERRED] if method is None else [method]:
        objection = candidate.objection(problem)
        if objection is None:
            return candidate
    fitting = [name for name, other in METHODS.items() if other.objection(problem) is None]
    if method is None or not fitting:
        raise ValueError(
            "no method takes both g and an infimal convolution l; move g into f if it is smooth, "
            "or give h □ l in closed form, as Huber is"
        )
    raise ValueError(
        f"{method.name} does not fit this problem: {objection}. These do: {', '.join(fitting)}"
    )
