"""Which backend a run gets."""

import pytest
import torch
from support import rand

from torchpd._backends import selection
from torchpd._engine.stepping import Eager
from torchpd.layers import TVLayer, TVProx
from torchpd.operators import Convolution


def blurred(*shape, metric="auto", **options):
    return lambda: TVLayer(2, metric=metric)(rand(*shape), Convolution(rand(3, 3), **options))


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: TVLayer(2)(rand(2, 1, 4, 4)), "Denoising"),
        (lambda: TVLayer(2)(rand(2, 1, 4, 4), x0=rand(2, 1, 4, 4)), "Denoising"),
        (lambda: TVProx(0, 2).solve(rand(2, 1, 4, 4), 0.1), "Denoising"),
        (blurred(1, 1, 6, 26), "Patches"),
        (blurred(1, 1, 6, 17), "FusedSteps"),
        (blurred(1, 1, 6, 6, padding="zeros", metric="identity"), "FusedSteps"),
        (blurred(1, 1, 6, 6, padding="zeros"), "Eager"),
        (lambda: TVLayer(2, bounds=(0, 1))(rand(1, 1, 4, 4)), "FusedSteps"),
        (lambda: TVLayer(2)(rand(1, 1, 4, 4, 4)), "FusedSteps"),
        (lambda: TVLayer(2, 0.1, False, method="fast-gafba")(rand(1, 1, 4, 4)), "FusedFilters"),
        (lambda: TVLayer(2, huber=0.1)(rand(1, 1, 4, 4)), "Eager"),
        (lambda: torch.vmap(TVLayer(2))(rand(2, 1, 1, 4, 4)), "Eager"),
    ],
)
def test_the_fastest_backend_that_fits_runs(call, expected, monkeypatch):
    ran = []
    for backend in (*map(type, selection.CANDIDATES["cpu"]), Eager):
        name = backend.__name__
        monkeypatch.setattr(backend, "run", lambda _, job, n=name: ran.append(n) or job.iterate)
    call()
    assert set(ran) == {expected}


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (TVLayer(2, backend="fused", tgv=2.0), "tgv"),
        (TVLayer(2, backend="fused", method="fast-gafba"), "special cases"),
        (TVProx(backend="fused", coupled=True), "coupled"),
    ],
)
def test_kernels_that_are_asked_for_say_why_they_do_not_apply(layer, cause):
    with pytest.raises(ValueError, match=f"backend='fused' does not apply: .*{cause}"):
        layer(rand(1, 2, 4, 4), weight=0.1)
