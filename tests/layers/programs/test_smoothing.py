import pytest
import torch
from support import close, randn

from torchpd.layers import QPLayer

# The simplex, on which a linear program picks the cheapest entry.
A = torch.cat([torch.ones(1, 4), torch.eye(4)]).double()
BOUNDS = torch.tensor([1.0, 0, 0, 0, 0]), torch.tensor([1.0] + [torch.inf] * 4)


def test_it_solves_the_stated_problem_in_any_units_and_the_exact_one_after_eval():
    q, layer = randn(1, 4), QPLayer(smoothing=3)
    expected = QPLayer().solve(3 * q.square().mean().sqrt() * A[1:], q, A, *BOUNDS)
    prepared, units = layer.prepare(None, A), torch.tensor([[1e-200], [1], [1e200]], dtype=q.dtype)
    for result in (layer.solve(None, units * q, A, *BOUNDS), prepared.solve(units * q, *BOUNDS)):
        close(result.x, expected.x.expand(3, -1), 1e-9)
        close(result.dual / units, expected.dual.expand(3, -1), 1e-9)
    close(prepared.eval()(q, *BOUNDS), (q == q.min()).double(), 1e-9)
    assert layer.training


def test_its_gradient_is_true_and_finite_at_zero_cost():
    layer, q = QPLayer(smoothing=3).prepare(None, A), randn(2, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda q: layer(q, *BOUNDS), q)
    for cost in (q, torch.zeros_like(q, requires_grad=True)):
        (gradient,) = torch.autograd.grad(layer(cost, *BOUNDS).square()[:, :2].sum(), cost)
        assert gradient.isfinite().all() and gradient.any()


def test_a_cost_that_can_get_no_gradient_is_warned_of():
    q = randn(1, 4).requires_grad_()
    with pytest.warns(UserWarning, match="zero gradient"):
        QPLayer()(None, q, A, *BOUNDS)
    with pytest.warns(UserWarning, match="zero gradient"):
        QPLayer().prepare(None, A)(q, *BOUNDS)
    with torch.no_grad():
        QPLayer()(None, q, A, *BOUNDS)


def test_bad_smoothing():
    with pytest.raises(ValueError, match="not negative"):
        QPLayer(smoothing=-1)
    with pytest.raises(ValueError, match="P=None"):
        QPLayer(smoothing=1)(A[1:], randn(1, 4), A, *BOUNDS)
