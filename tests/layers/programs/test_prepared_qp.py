import copy
import io

import pytest
import torch
from support import close, rand, randn

from torchpd import ConvergenceWarning, Status
from torchpd.layers import QPLayer

INF = torch.inf


def program(batch=5, n=7, m=16, rank=7):
    """Feasible, with three equalities, and more rows than variables."""
    root, A = randn(n, rank), randn(m, n)
    image = randn(batch, n) @ A.T
    lower, upper = image - rand(batch, m), image + rand(batch, m)
    lower[:, :3] = upper[:, :3] = image[:, :3]
    lower[:, 3], upper[:, 4] = -INF, INF
    return root @ root.T, 10 * randn(batch, n), A, lower, upper


def alone(P, A):
    """A prepared layer that may not fall back on the general solve."""
    qp = QPLayer().prepare(P, A)
    qp.layer._afresh = None
    return qp


def gradients(result, inputs):
    loss = result.x.sin().sum() + result.dual.cos().sum()
    return [g.to_dense() for g in torch.autograd.grad(loss, inputs)]


@pytest.mark.parametrize("kind", ["full", "singular", "diagonal", "number", "sparse", "units"])
def test_answers_and_gradients_are_those_of_the_general_solve(kind):
    P, q, A, lower, upper = program(rank=5 if kind == "singular" else 7)
    if kind == "singular":
        P[0], P[:, 0] = 0, 0
    if kind == "units":
        rows, columns = 10 ** randn(16), 10 ** randn(7)
        P, q, A = columns * P * columns[:, None], q * columns, rows[:, None] * A * columns
        lower, upper = rows * lower, rows * upper
    P = {"diagonal": P.diag(), "number": P[0, 0].clone(), "sparse": P.to_sparse()}.get(kind, P)
    A = A.to_sparse() if kind == "sparse" else A
    inputs = [t.requires_grad_() for t in (P, q, A, lower, upper)]
    result = alone(P, A).solve(q, lower, upper)
    square = P if P.ndim == 2 else P * torch.eye(7).double()
    expected = QPLayer(backend="eager").solve(square, q, A, lower, upper)
    assert result.converged.all()
    ours = result.x, result.dual, *gradients(result, inputs)
    theirs = expected.x, expected.dual, *gradients(expected, inputs)
    for found, right in zip(ours, theirs, strict=True):
        assert (found - right).norm() <= 1e-6 * right.norm()


def test_second_derivatives_and_edits_through_data():
    P, q, A, lower, upper = program(batch=1, n=4, m=6)
    qp = QPLayer().prepare(P.requires_grad_(), A.requires_grad_())
    inputs = P, A, q.requires_grad_(), randn(1, 6).mul(0.01).requires_grad_()

    def solution(P, A, q, shift):
        return qp(q, lower + shift, upper + shift)

    assert torch.autograd.gradcheck(solution, inputs)
    assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_factors_follow_the_matrices_and_the_equalities(layout):
    P, q, A, lower, upper = program()
    qp = alone(torch.nn.Parameter(P), layout(A))
    first, kept = qp(q, lower, upper), qp._kept
    assert torch.equal(qp(q, lower, upper), first) and qp._kept is kept
    assert [name for name, _ in qp.named_parameters()] == ["P"]
    P.numpy()[0, 0] += 5
    close(qp(q, lower, upper), QPLayer()(P, q, A, lower, upper), 1e-9)
    qp.A.mul_(2)
    close(qp(q, lower, upper), QPLayer()(P, q, 2 * A, lower, upper), 1e-9)
    upper[:, 0] += 1
    close(qp(q, lower, upper), QPLayer()(P, q, 2 * A, lower, upper), 1e-9)
    # After a plain `pickle.loads` of a sparse tensor, some later test's `torch.load` would warn.
    torch.save(qp, stored := io.BytesIO())
    for twin in (copy.deepcopy(qp), torch.load(io.BytesIO(stored.getvalue()), weights_only=False)):
        assert torch.equal(twin(q, lower, upper), qp(q, lower, upper))
    P.neg_()
    with pytest.raises(ValueError, match="not convex"):
        qp(q, lower, upper)


def test_a_warm_start_saves_the_search_and_a_bad_one_does_no_harm():
    P, q, A, lower, upper = program(batch=50)
    qp = alone(P, A)
    cold = qp.solve(q, lower, upper)
    warm = qp.solve(q, lower, upper, x0=cold.x, dual0=cold.dual)
    assert cold.iterations.min() > 1 and (warm.iterations == 1).all()
    close(qp(q, lower, upper, dual0=1e3 * randn(50, 16)), cold.x, 1e-9)


def test_bad_samples_get_their_status_and_spoil_no_other():
    P, q, A, lower, upper = program()
    qp = QPLayer().prepare(P.requires_grad_(), A)
    (expected,) = torch.autograd.grad((good := qp(q[3:], lower[3:], upper[3:])).sum(), P)
    q[0, 0], lower[1, 5], upper[1, 5], lower[2, 6] = torch.nan, 1e3, 2e3, upper[2, 6] + 1
    result = qp.solve(q, lower, upper)
    assert result.status.tolist() == [Status.NONFINITE, *[Status.INFEASIBLE] * 2, 0, 0]
    close(result.x[3:], good, 1e-12)
    close(torch.autograd.grad(result.x[1:].sum(), P)[0], expected, 1e-10)
    with pytest.warns(ConvergenceWarning):
        close(qp(q.float(), lower, upper)[3:], good.float(), 1e-5)


def test_the_error_bound_is_for_the_data_of_the_call():
    P, q, A, lower, upper = program()
    result = QPLayer().prepare(P, A).solve(q, lower, upper)
    q.neg_(), P.mul_(2)
    assert result.error_bound.max() < 1e-3


def test_repeated_rows_no_rows_and_single_precision():
    P, q, A, lower, upper = program()
    twice = A.repeat(2, 1), lower.repeat(1, 2), upper.repeat(1, 2)
    close(QPLayer().prepare(P, twice[0])(q, *twice[1:]), QPLayer()(P, q, A, lower, upper), 1e-8)
    x = alone(2, None)(q.float(), None, None)
    assert x.dtype == torch.float32 and torch.allclose(x, -q.float() / 2)
    close(alone(1, torch.eye(7))(q[:1], upper[:, 5:12], upper[:, 5:12]), upper[:, 5:12], 1e-12)


def test_what_has_no_kept_factors_is_solved_afresh():
    P, q, A, lower, upper = program(batch=2)
    for curvature in (None, 0 * P, torch.stack([P, 2 * P])):
        expected = QPLayer()(curvature, q, A, lower, upper)
        close(QPLayer().prepare(curvature, A)(q, lower, upper), expected, 1e-9)
    qp = QPLayer().prepare(P, A)
    mapped = torch.func.vmap(lambda q: qp(q[None], lower[0], upper[0])[0])(q)
    close(mapped, qp(q, lower[0], upper[0]), 1e-8)


@pytest.mark.parametrize(
    ("P", "message"), [(-1.0, "not convex"), (torch.ones(3), "2 variables"), ("1", "P must be")]
)
def test_bad_matrices_fail_at_once(P, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QPLayer().prepare(P, torch.ones(1, 2))
