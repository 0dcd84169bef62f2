"""No verdict is false and no answer is wrong, in any units."""

from collections import Counter

import numpy as np
import pytest
import torch
from planted import (
    CONES,
    KINDS,
    fault,
    moved_away,
    plant,
    solved,
    units,
    with_cone,
    with_huge_bounds,
)

from torchpd import Status

TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-5}
both_precisions = pytest.mark.parametrize("dtype", TOLERANCE)


@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_planted_programs(kind, dtype):
    """2,040 in all: a third each as planted, and rescaled by up to 1e3 and 1e6."""
    statuses = Counter()
    for seed in range(170):
        rng = np.random.default_rng([seed, KINDS.index(kind), dtype.itemsize])
        case, solver = plant(kind, rng), ("QPLayer", "auto")[seed % 2]
        status, x = solved(case, units(case, rng, 3 * (seed % 3)), dtype, solver)
        assert fault(case, status, x, TOLERANCE[dtype]) is None, seed
        statuses[status] += 1
    assert statuses[Status.MAX_ITER] <= (4 if kind == "unbounded" else 1)


@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_a_plain_method_is_as_truthful(kind, dtype):
    for seed in range(6):
        rng = np.random.default_rng([seed, KINDS.index(kind), dtype.itemsize, 1])
        case = plant(kind, rng)
        status, x = solved(case, units(case, rng, 3 * (seed % 3)), dtype, "papc")
        assert fault(case, status, x, 10 * TOLERANCE[dtype]) is None, seed


@pytest.mark.parametrize("kind", KINDS)
def test_rescaling_changes_no_status_and_no_answer(kind):
    for seed in range(12):
        rng = np.random.default_rng([seed, KINDS.index(kind), 2])
        case = plant(kind, rng)
        for digits in (0, 6, 6):
            status, x = solved(case, units(case, rng, digits), torch.float64, "auto")
            assert status == case.status, seed
            assert fault(case, status, x, 1e-6) is None, seed


@pytest.mark.parametrize("cone", [None, *CONES])
def test_huge_bounds_are_as_good_as_none(cone):
    for seed, huge in enumerate([1e10, 1e12, 1e15, 1e20, 1e30, 1e20]):
        rng, dtype = np.random.default_rng([seed, 7]), (torch.float32, torch.float64)[seed % 3 % 2]
        case = plant("infeasible" if seed == 5 else ("regular", "linear")[seed % 2], rng)
        case = with_huge_bounds(with_cone(case, cone, rng) if cone else case, huge, rng)
        status, x = solved(case, units(case, rng, 3 * (seed // 3)), dtype, "auto")
        assert status == case.status, seed
        assert fault(case, status, x, TOLERANCE[dtype]) is None, seed


@pytest.mark.parametrize(
    ("distance", "dtype"),
    [(1e5, torch.float32), (8e5, torch.float32), (1e7, torch.float64)],
)
def test_a_distant_solution_is_not_ruled_out(distance, dtype):
    """In single precision, rounding moves such a solution, and can unbound a flat program."""
    for seed in range(12):
        rng = np.random.default_rng([seed, 7])
        case = plant("linear" if seed % 2 and dtype == torch.float64 else "regular", rng)
        case = with_cone(case, CONES[seed - 8], rng) if seed >= 8 else case
        case = moved_away(case, distance, (1, -1)[seed // 2 % 2], rng)
        scales = units(case, rng, 3 * (seed // 4 % 2))
        for solver in ("auto", "papc")[: 1 + (seed < 8)]:
            status, x = solved(case, scales, dtype, solver, max_iter=135)
            assert fault(case, status, x, 1e-3 if dtype == torch.float64 else 0.5) is None, seed


def test_runaway_multipliers_excuse_no_wrong_answer():
    """They reach 1e15 here, and the rounding of their sum is larger than the cost."""
    rng = np.random.default_rng([10, 7])
    case = moved_away(plant("regular", rng), 1e6, -1, rng)
    status, x = solved(case, units(case, rng, 0), torch.float64, "auto", max_iter=1000)
    assert fault(case, status, x, 1e-3) is None
