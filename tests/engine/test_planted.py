"""No verdict is false and no answer is wrong, in any units."""

from collections import Counter

import numpy as np
import pytest
import torch
from planted import KINDS, fault, plant, solved, units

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
