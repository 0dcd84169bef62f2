"""Maps free numbers into a method's region, and checks steps that the user fixed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, SupportsFloat

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, bounded_exp, constant
from torchpd._core.checks import as_sample_weight, check_value
from torchpd._core.tracing import readable
from torchpd._problem import BoundProblem
from torchpd.methods._base import Interval, Method, Steps, StepsizeError

# Stored parameters get their meaning from MARGIN and LOG_RANGE, so neither may change.
# Tuned: the share of the region that steps leave unused. It must be far above float32's rounding,
# since a sigmoid rounds to 1 there.
MARGIN = 0.005
LOG_RANGE = 16.0  # tuned: a learned τ stays within a factor e^16 of its unit, and cannot overflow
DEFAULT_FILL = 0.95  # tuned: by default σ is this share of the largest value that is allowed
PLAIN_RANGE = 30.0  # tuned: τ = 1/‖K‖ is kept while within this factor of the problem's own scale
# Tuned: balanced steps keep τ·Lf below this share of its limit. Nearer to the limit, the direction
# of largest curvature barely contracts.
TUNED_SMOOTH_FILL = 0.9


def initial_parameters(method: Method, balance: float = 1.0) -> dict[str, float]:
    """The free numbers that `from_parameters` maps to the defaults, with `τ ≈ balance/rate`."""
    raw = {
        "tau": LOG_RANGE * math.atanh(math.log(balance) / LOG_RANGE),
        "sigma": logit(DEFAULT_FILL),
    }
    steps: Steps = {}
    for name in method.intervals(steps):
        low, high, default, _ = method.intervals(steps)[name]
        raw[name] = logit(float((default - low) / (high - low)))
        steps[name] = torch.tensor(default, device="cpu")
    return raw


def from_parameters(
    method: Method, problem: BoundProblem, raw: Mapping[str, Tensor], rate: Tensor
) -> Steps:
    """Steps strictly inside the region, for any finite `raw` and any positive `rate`.

    `rate` is the unit of `1/τ`. Shapes broadcast against `(B,)`.
    """
    steps: Steps = {}
    for name in method.intervals(steps):
        low, high = method.intervals(steps)[name][:2]
        steps[name] = fraction(raw[name], low, high)
    steps["tau"] = _tau(method, problem, rate / bounded_exp(raw["tau"], LOG_RANGE))
    steps["sigma"] = fraction(raw["sigma"]) * _largest_sigma(method, problem, steps)
    return steps


def plain_rate(problem: BoundProblem, natural: Tensor) -> Tensor:
    """`‖K‖`, the customary `1/τ` of constant steps, unless the `natural` one is far from it."""
    norm = positive_norm(problem)
    return torch.where((natural / norm).log().abs() < math.log(PLAIN_RANGE), norm, natural)


def balanced(
    method: Method, problem: BoundProblem, rate: Tensor, fixed: Mapping[str, Tensor]
) -> tuple[Steps, Tensor]:
    """The default steps with `τ ≈ 1/rate`, and the rate that was usable."""
    stiff = TUNED_SMOOTH_FILL / (1 - TUNED_SMOOTH_FILL) * method.smooth_limit
    rate = rate.maximum(problem.Lf.detach() / stiff)
    steps = _with_default_parameters(method, problem, fixed)
    steps["tau"] = _tau(method, problem, rate)
    steps["sigma"] = DEFAULT_FILL * _largest_sigma(method, problem, steps)
    return steps, rate


def completed(
    method: Method, problem: BoundProblem, given: Mapping[str, Any], x: Tensor, rate: Tensor
) -> Steps:
    """The `given` steps with defaults for the rest. Raises `StepsizeError` outside the region."""
    names = ["tau", "sigma", *method.intervals({})]
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{method.name} has no step {unknown[0]!r}; its steps are {names}")
    fixed = {
        name: as_sample_weight(name, check_value(name, value), x).flatten()
        for name, value in given.items()
    }
    steps = _with_default_parameters(method, problem, fixed)
    if "tau" not in fixed:
        steps["tau"] = _tau(method, problem, rate)
    if "sigma" not in fixed:
        steps["sigma"] = DEFAULT_FILL * _largest_sigma(method, problem, steps)
    elif "tau" not in fixed:
        room = method._useful_limit(steps, steps["tau"] * problem.Lf / 2)
        room = room * (1 - steps["sigma"] * problem.Ll / 2).clamp(min=MARGIN)
        steps["tau"] = steps["tau"].minimum(
            DEFAULT_FILL * room / (steps["sigma"].abs() * positive_norm(problem) ** 2)
        )
    if fixed and readable(x):
        _check(method, problem, steps)
    return steps


def positive_numbers(values: Sequence[SupportsFloat]) -> tuple[float, ...]:
    numbers = tuple(float(value) for value in values)
    if not all(0 < number < math.inf for number in numbers):
        raise StepsizeError(f"each block needs 0 < tau < inf, got tau = {numbers}")
    return numbers


def logit(part: float) -> float:
    inner = (part - MARGIN) / (1 - 2 * MARGIN)
    return math.log(inner / (1 - inner))


def fraction(raw: Tensor, low: Scalar = 0.0, high: Scalar = 1.0) -> Tensor:
    """A point between `low` and `high` that stays `MARGIN` of their distance from both."""
    span = high - low
    return (low + MARGIN * span) + ((1 - 2 * MARGIN) * span) * torch.sigmoid(raw)


def positive_norm(problem: BoundProblem) -> Tensor:
    """A positive bound on `‖K‖`. Without `K`, a number that gives τ a sensible scale."""
    tiny = torch.finfo(problem.L.dtype).tiny ** 0.5
    curvature = 1 if problem.f is None else torch.where(problem.Lf > tiny, problem.Lf, 1)
    return torch.where(problem.L > 0, problem.L.clamp(min=tiny).sqrt(), curvature)


def _tau(method: Method, problem: BoundProblem, rate: Tensor) -> Tensor:
    """The harmonic sum of `1/rate` and the largest step that `f` allows."""
    return rate.add(problem.Lf, alpha=1 / ((1 - MARGIN) * method.smooth_limit)).reciprocal()


def _largest_sigma(method: Method, problem: BoundProblem, steps: Steps) -> Tensor:
    tau, norm = steps["tau"], positive_norm(problem)
    limit = method._useful_limit(steps, tau * problem.Lf / 2)
    return (tau * norm * norm / limit).add(problem.Ll, alpha=0.5).reciprocal()


def _with_default_parameters(
    method: Method, problem: BoundProblem, fixed: Mapping[str, Tensor]
) -> Steps:
    steps = dict(fixed)
    for name in method.intervals({}):
        if name not in steps:
            low, high, default, _ = method.intervals(steps)[name]
            value = constant(default, problem.L).reshape(1)
            steps[name] = torch.where(value < high, value, (low + high) / 2)
    return steps


def _check(method: Method, problem: BoundProblem, steps: Steps) -> None:
    def require(holds: Tensor, inequality: str, **values: Scalar) -> None:
        if holds.all():
            return
        sample = int(holds.flatten().int().argmin())
        numbers = ", ".join(
            f"{name} = {float(constant(value, problem.L).detach().expand_as(holds)[sample]):.6g}"
            for name, value in values.items()
        )
        where = f" in sample {sample}" if holds.numel() > 1 else ""
        raise StepsizeError(f"{method.name} needs {inequality}, but {numbers}{where}")

    positive = Interval(0.0, math.inf, 1.0)
    for name, (low, high, _, closed) in {
        **method._admitted(steps),
        "tau": positive,
        "sigma": positive,
    }.items():
        value = steps[name]
        inside = (low <= value) & (value <= high) if closed else (low < value) & (value < high)
        less = "≤" if closed else "<"
        top = f"{float(torch.as_tensor(high).detach().min()):g}"
        require(inside, f"{low:g} {less} {name} {less} {top}", **{name: value})
        if name == "tau":
            product = {"tau·Lf": value * problem.Lf, "tau": value, "Lf": problem.Lf}
            inside = product["tau·Lf"] < method.smooth_limit
            require(inside, f"tau·Lf < {method.smooth_limit:g}", **product)

    tau, sigma = steps["tau"], steps["sigma"]
    rounding = 512 * torch.finfo(tau.dtype).eps * method._includes_edge
    values = {
        "tau·sigma·L": tau * sigma * problem.L,
        "the bound": method.limit(steps, tau * problem.Lf / 2) * (1 - sigma * problem.Ll / 2),
        **steps,
        "L": problem.L,
    }
    values |= {"Lf": problem.Lf} if problem.f is not None else {}
    values |= {"Ll": problem.Ll} if problem.l is not None else {}
    require(method.slack(problem, steps) > -rounding, method.region, **values)
