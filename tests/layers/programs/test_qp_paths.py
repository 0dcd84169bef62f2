"""`QPLayer` with sparse factors, with kernels, without room for factors, and when infeasible."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from support import close, minimiser, rand, randn, tensor, zeros

from torchpd import Status
from torchpd._backends import cpu, selection
from torchpd._backends.programs.backend import ProgramKernels
from torchpd._core import memory
from torchpd._engine.programs import active_system, fill, program, sparse_factors, step_policy
from torchpd._engine.programs.backend import ProgramBackend
from torchpd.layers import QPLayer

INF = torch.inf


def sparse(rows, columns, values, shape):
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns]), values, shape, check_invariants=True
    )


def isotonic(y, **options):
    n, i = y.shape[1], torch.arange(y.shape[1])
    signs = tensor([-1, 1]).repeat_interleave(n - 1)
    D = sparse(i[:-1].repeat(2), torch.cat([i[:-1], i[1:]]), signs, (n - 1, n))
    return QPLayer(**options).solve(sparse(i, i, torch.ones(n).double(), (n, n)), -y, D, 0, None)


@pytest.fixture
def metrics(monkeypatch):
    """The names of the metrics that solves choose."""
    chosen, metric_for = [], step_policy._metric_for
    monkeypatch.setattr(
        step_policy,
        "_metric_for",
        lambda program: chosen.append(type(metric := metric_for(program)).__name__) or metric,
    )
    sparse_factors._analysed.cache_clear()
    yield chosen
    sparse_factors._analysed.cache_clear()


def assert_pools(y, result, atol):
    """The answer, and so the gradient too, is a mean over each pool."""
    assert result.converged.all()
    probe = randn(*y.shape)
    (gradient,) = torch.autograd.grad(result.x, y, probe)
    for i, values in enumerate(y.detach().numpy()):
        pools = scipy.optimize.isotonic_regression(values)
        close(result.x[i], pools.x, atol)
        lengths = np.diff(pools.blocks)
        means = np.add.reduceat(probe[i].numpy(), pools.blocks[:-1]) / lengths
        close(gradient[i], means.repeat(lengths), atol)


@pytest.mark.parametrize(("batch", "backend"), [(1, "auto"), (9, "auto"), (4, "eager")])
def test_isotonic_regression(batch, backend, metrics):
    y = (torch.linspace(0, 1, 2100) + randn(batch, 2100)).requires_grad_()
    assert_pools(y, isotonic(y, backend=backend), 1e-8)
    assert metrics == ["SparseFactored"]


def test_one_analysis_serves_every_call_with_its_pattern(metrics):
    for _ in range(2):
        isotonic(randn(1, 300))
    assert sparse_factors._analysed.cache_info()[:2] == (1, 1)


def test_a_sparse_matrix_that_is_nearly_full_is_factored_densely(metrics):
    assert QPLayer().solve(None, randn(8, 60), randn(120, 60).to_sparse(), -1, 1).converged.all()
    assert metrics == ["Factored"]


def test_sparse_factors_give_the_gradients_of_dense_ones(metrics):
    n, bands = 150, lambda M: M.triu(-1).tril(1)
    P, A = bands(rand(n, n)) + 3 * torch.eye(n), bands(randn(4, n, n))
    data, probe, found = (P, 3 * randn(4, n), A, -rand(4, n), rand(4, n)), randn(4, n), []
    for layout in (torch.Tensor.to_sparse, torch.clone):
        P, q, A, *bounds = inputs = [value.clone().requires_grad_() for value in data]
        x = QPLayer(backend="eager")(layout(P), q, layout(A), *bounds)
        dP, dq, dA, *others = torch.autograd.grad(x, inputs, probe)
        found.append([x, bands(dP), dq, bands(dA), *others])
    assert metrics == ["SparseFactored", "Factored"]
    for ours, expected in zip(*found, strict=True):
        close(ours, expected)


def test_factors_that_would_not_fit_are_never_made(metrics, monkeypatch):
    """Those of a random graph fill in: here, to over a gigabyte."""
    monkeypatch.setattr(sparse_factors, "Analysis", None)
    n, i = 40_000, torch.arange(40_000)
    A = sparse(i.repeat(5), torch.randint(n, (5 * n,)), randn(5 * n), (n, n))
    P = sparse(i, i, torch.ones(n).double(), (n, n))
    assert QPLayer(max_iter=5).solve(P, randn(1, n), A, -1, 1).status == Status.MAX_ITER
    assert metrics == ["Gershgorin"]


def test_the_diagonal_metric_gives_the_same_answer(metrics, monkeypatch):
    monkeypatch.setattr(fill, "MOST_WORK", 0)
    y = (torch.arange(3000) + randn(1, 3000)).requires_grad_()
    assert_pools(y, isotonic(y, tol=1e-9), 1e-4)
    assert metrics == ["Gershgorin"]


def test_dense_matrices_that_cannot_fit_are_refused_before_any_copy():
    P = torch.ones(1).expand(10**7, 10**7)
    with pytest.raises(MemoryError, match="pass sparse or shared"):
        QPLayer()(P, torch.ones(1).expand(1, 10**7), None, None, None)


def test_without_room_for_dense_factors_there_are_none(metrics, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 8 * 7 * 60 * 61)
    y = randn(1, 60)
    x = QPLayer(backend="eager")(torch.eye(60), -y, torch.ones(1, 60), 0, 0)
    close(x, y - y.mean(), 1e-5)
    assert metrics == []


def test_an_expanded_matrix_is_shared_unless_it_needs_gradients(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 8 * 30 * 50 * 41)
    P, q = (2 * torch.eye(40)).expand(50, -1, -1), randn(50, 40)
    close(QPLayer()(P, q, None, None, None), -q / 2)
    with pytest.raises(MemoryError):
        QPLayer()(P.requires_grad_(), q, None, None, None)


def test_convex_regression_whose_multipliers_dwarf_the_data():
    """Its answer is a line, with multipliers that grow as the square of the length."""
    n, i = 4000, torch.arange(4000)
    t, weights = i.double() / n, tensor([1, -2, 1]).repeat_interleave(n - 2)
    D = sparse(i[:-2].repeat(3), torch.cat([i[:-2], i[1:-1], i[2:]]), weights, (n - 2, n))
    y, identity = t.sqrt() + i.sin() / 10, sparse(i, i, torch.ones(n).double(), (n, n))
    y[[0, -1]] = 0
    x = QPLayer(max_iter=2000)(identity, -y[None], D, 0, None)
    close(x[0], np.polyval(np.polyfit(t, y, 1), t), 1e-5)


def strictly_convex(batch, n, lead):
    root, A = randn(*lead, n, n), randn(*lead, n + 2, n)
    A[..., -1, :] = A[..., 0, :]
    image = (A @ randn(batch, n, 1))[..., 0]
    lower, upper = image - rand(batch, n + 2), image + rand(batch, n + 2)
    lower[:, 1] = upper[:, 1] = image[:, 1]
    lower[:, 2] = -INF
    return root @ root.mT + torch.eye(n), 9 * randn(batch, n), A, lower, upper


def with_gradients(layer, data):
    inputs = [value.clone().requires_grad_() for value in data]
    result = layer.solve(*inputs)
    loss = result.x.sin().sum() + result.dual.sin().sum()
    return [result.status, result.x, result.dual, *torch.autograd.grad(loss, inputs)]


def test_a_batch_too_large_to_polish_is_still_solved(monkeypatch):
    data = strictly_convex(3, 5, ())
    expected = with_gradients(QPLayer(), data)
    for module in (program, step_policy):
        monkeypatch.setattr(module, "MOST_FACTORED", 0)
    monkeypatch.setattr(active_system, "_dense_solver", None)
    many = [value if i in (0, 2) else value.repeat(2, 1) for i, value in enumerate(data)]
    found = with_gradients(QPLayer(1e-9), many)
    for i in (0, 1, 4):
        close(found[i][:3], expected[i], 1e-5)


@pytest.mark.parametrize(("batch", "n", "lead"), [(1, 3, ()), (5, 17, ()), (5, 9, (5,))])
def test_the_kernel_gives_what_torch_operations_give(batch, n, lead, metrics):
    data = strictly_convex(batch, n, lead)
    found = with_gradients(QPLayer(), data)
    assert metrics == []  # the kernel ended every sample
    for ours, expected in zip(found, with_gradients(QPLayer(backend="eager"), data), strict=True):
        close(ours, expected, 1e-7, 1e-7)


def test_samples_that_the_kernel_cannot_end_go_on_in_the_engine():
    P, q, _, lower, upper = data = strictly_convex(4, 5, (4,))
    P[1], q[2, 0], lower[3, 0], upper[3, 0] = 0, torch.nan, upper[3, -1] + 1, INF
    found, expected = (with_gradients(QPLayer(backend=name), data) for name in ("auto", "eager"))
    assert found[0].tolist() == [0, 0, Status.NONFINITE, Status.INFEASIBLE]
    for ours, wanted in zip(found, expected, strict=True):
        close(ours[:2], wanted[:2])


def test_the_backend_is_chosen_and_falls_back_as_the_others_do(monkeypatch):
    x, choose = zeros(1, 2), selection.program_backend_for
    assert type(choose("auto", x)) is ProgramKernels
    assert type(choose("eager", x)) is type(choose("auto", x.to("meta"))) is ProgramBackend
    monkeypatch.setattr(cpu, "is_available", lambda: False)
    monkeypatch.setattr("torchpd._backends.programs.small_qp.arrays", None)
    close(QPLayer()(torch.eye(2), -torch.ones(1, 2), torch.eye(2), None, 0.5), [[0.5, 0.5]], 1e-5)
    with pytest.raises(ValueError, match="backend"):
        QPLayer(backend="numba")


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
def test_the_closest_feasible_program(layout):
    A, q, upper = randn(7, 3), randn(3, 3), rand(3, 7) - tensor([[0], [2], [3]])
    A[-1] = -A[:3].sum(0)
    layer = QPLayer(infeasible="closest")
    result = layer.solve(torch.eye(3), q, layout(A), None, upper)
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INFEASIBLE]
    for i, x in enumerate([cp.Variable(3)] * 3):
        excess = A.numpy() @ x - upper[i].numpy()
        move = (A @ minimiser(x, cp.sum_squares(cp.pos(excess))) - upper[i]).relu().numpy()
        objective = cp.sum_squares(x) / 2 + q[i].numpy() @ x
        close(result.x[i], minimiser(x, objective, [excess <= move + 1e-7]), 1e-4)
    assert torch.autograd.gradcheck(
        lambda q, A, upper: layer(torch.eye(3), q, layout(A), None, upper),
        [value.requires_grad_() for value in (q, A, upper)],
        fast_mode=True,
    )


def test_the_closest_bounds_to_those_that_cross_are_their_mean():
    lower, upper = tensor([[3.0]], requires_grad=True), tensor([[1.0]], requires_grad=True)
    result = QPLayer(infeasible="closest").solve(None, zeros(1, 1), torch.eye(1), lower, upper)
    assert result.status == Status.INFEASIBLE
    close(result.x, 2.0)
    close(torch.cat(torch.autograd.grad(result.x.sum(), (lower, upper))), 0.5)


def test_empty_tensors_mean_no_constraints():
    q, empty = randn(2, 3, requires_grad=True), torch.Tensor()
    close(x := QPLayer()(torch.eye(3), q, empty, empty, empty), -q)
    close(torch.autograd.grad(x.sum(), q)[0], -1.0)
    close(QPLayer()(torch.eye(3), q, torch.eye(3), empty, 0), -q.relu())


@pytest.mark.parametrize(
    "spoil", [lambda x, y: (x + 1e-9, y), lambda x, y: (x, -y), lambda x, y: (x, y * torch.nan)]
)
def test_a_wrong_proposal_is_refused_and_solved_again(spoil, metrics, monkeypatch):
    data, propose = strictly_convex(3, 5, ()), ProgramKernels.propose

    def wrong(*arguments):
        proposal = propose(*arguments)
        proposal.x[1], proposal.y[1] = spoil(proposal.x[1], proposal.y[1])
        return proposal

    expected = with_gradients(QPLayer(), data)
    assert metrics == []
    monkeypatch.setattr(ProgramKernels, "propose", wrong)
    for ours, wanted in zip(with_gradients(QPLayer(), data), expected, strict=True):
        close(ours, wanted, 1e-7, 1e-7)
    assert len(metrics) == 1
