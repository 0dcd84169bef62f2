import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, minimiser, rand, randn, tensor, zeros

from torchpd import ConvergenceWarning, Status
from torchpd._engine.programs import storage
from torchpd.layers import QPLayer

INF = torch.inf


def random_program(batch=3, n=6, m=8, rank=6, batched=False):
    """Bounded and feasible, with two equalities and some infinite bounds."""
    lead = (batch,) if batched else ()
    root, A = randn(*lead, n, rank), randn(*lead, m, n)
    A = torch.cat([A, torch.eye(n).double().expand(*lead, n, n)], -2)
    image = (A @ randn(batch, n, 1))[..., 0]
    lower, upper = image - rand(batch, m + n), image + rand(batch, m + n)
    lower[:, :2] = upper[:, :2] = image[:, :2]
    lower[:, 2], upper[:, 3] = -INF, INF
    return root @ root.mT if rank else None, randn(batch, n), A, lower, upper


def reference(P, q, A, lower, upper):
    rows = []
    for i in range(len(q)):
        x, matrix = cp.Variable(q.shape[1]), A.expand(len(q), -1, -1)[i].numpy()
        curvature = (
            0 if P is None else cp.quad_form(x, P.expand(len(q), -1, -1)[i].numpy(), True) / 2
        )
        low, high = lower[i].isfinite().numpy(), upper[i].isfinite().numpy()
        constraints = [
            matrix[low] @ x >= lower[i, low].numpy(),
            matrix[high] @ x <= upper[i, high].numpy(),
        ]
        rows.append(minimiser(x, curvature + q[i].numpy() @ x, constraints))
    return torch.stack(rows)


@pytest.fixture(params=["dense", "densified", "matrix-free"])
def layout(request, monkeypatch):
    if request.param == "matrix-free":
        monkeypatch.setattr(storage, "LARGEST_DENSIFIED", 0)
        monkeypatch.setattr(torch.Tensor, "to_dense", None)
    return lambda M: M if M is None or request.param == "dense" else M.to_sparse()


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("rank", [6, 2, 0])
def test_matches_cvxpy(layout, rank, batched):
    P, q, A, lower, upper = random_program(rank=rank, batched=batched)
    result = QPLayer(1e-8).solve(layout(P), q, layout(A), lower, upper)
    assert result.converged.all()
    close(result.x, reference(P, q, A, lower, upper), 2e-5)
    curvature = 0 if P is None else (P @ result.x[..., None])[..., 0]
    close(curvature + q + (A.mT @ result.dual[..., None])[..., 0], 0.0)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("rank", [4, 0])
def test_gradients_to_all_five_arguments_and_through_the_dual(layout, rank, batched):
    P, q, A, lower, upper = random_program(2, 4, 4, rank, batched)

    def solution(q, A, lower, width, P=None):
        upper = torch.cat([lower[:, :2], width[:, 2:]], 1)
        result = QPLayer(1e-11).solve(layout(P), q, layout(A + 1e-9), lower, upper)
        return torch.cat([result.x, result.dual], 1)

    inputs = [
        q,
        A,
        lower.clamp(min=-99),
        upper.clamp(max=99),
        *([P + torch.eye(4)] if rank else []),
    ]
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(solution, inputs, atol=1e-3, fast_mode=True)


def test_repeated_rows():
    def solution(q, b):
        return QPLayer()(torch.eye(3).double(), q, torch.ones(2, 3).double(), b.repeat(1, 2), INF)

    assert torch.autograd.gradcheck(
        solution, (rand(1, 3).requires_grad_(), rand(1, 1).requires_grad_())
    )


def project(y, A, lower, upper):
    return QPLayer().solve(torch.eye(y.shape[1]), -y, A, lower, upper)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_projections(dtype):
    y = torch.tensor([[2.0, -1]], dtype=dtype)
    close(project(y, torch.eye(2), 0, 1).x, [[1, 0]])
    close(project(y, torch.zeros(0, 2), y[:, :0], y[:, :0]).x, y)
    close(project(y, None, None, None).x, y)
    close(project(y * torch.tensor([15000, 1]), torch.eye(2), 0, None).x, [[30000, 0]])
    assert project(y, None, None, None).x.dtype == dtype


def test_one_infeasible_sample():
    y, b = zeros(2, 1).requires_grad_(), tensor([[1], [-1]], requires_grad=True)
    lower, upper = tensor([0, -INF]), torch.cat([torch.full_like(b, INF), b], 1)
    result = project(y, torch.ones(2, 1), lower, upper)
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    result.x.sum().backward()
    close(result.x[0], 0.0)
    assert 0 <= y.grad[0] <= 1 + 1e-9 and y.grad[1] == 0 and not b.grad.any()
    with pytest.warns(ConvergenceWarning, match="1 INFEASIBLE"):
        QPLayer()(torch.eye(1), y, torch.ones(2, 1), lower, upper)


@pytest.mark.parametrize("P", [None, torch.diag(tensor([0, 1]))])
def test_every_status_in_one_batch(P, layout):
    A = tensor([[1, 0], [1, 1], [0, 1]], requires_grad=True)
    q = tensor([[1, 1], [-1, 0], [1, 1], [torch.nan, 0], [1, 1]], requires_grad=True)
    lower, upper = tensor([1, -INF, 2]).repeat(5, 1), torch.full((5, 3), INF).double()
    upper[2, 1], upper[4, 0] = 0, -1
    result = QPLayer().solve(layout(P), q, layout(A), lower, upper)
    assert [Status(s).name for s in result.status.tolist()] == [
        "CONVERGED",
        "UNBOUNDED",
        "INFEASIBLE",
        "NONFINITE",
        "INFEASIBLE",
    ]
    result.x.nansum().backward()
    close(result.x[0], [1, 2], 1e-5)
    assert not q.grad[1:].any()
    close(A.grad[0, 0], -1.0, 1e-4)


def test_flat_solution_map():
    q, A = tensor([[-0.1, -0.2]], requires_grad=True), tensor([[1, 1], [1, 0], [0, 1]])
    bounds = tensor([1, 0, 0]), tensor([1, INF, INF])
    with pytest.warns(UserWarning, match="zero gradient"):
        x = QPLayer()(None, q, A, *bounds)
    close(x, [[0, 1]])
    close(torch.autograd.grad(x[0, 1], q)[0], 0.0)
    close(QPLayer()(torch.eye(2), q, A, *bounds), [[0.45, 0.55]])


@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(-6, 6), st.sampled_from([0, 2, 6]))
def test_any_scale(seed, size, cost, rank):
    torch.manual_seed(seed)
    (P, q, A, lower, upper), size, cost = random_program(2, rank=rank), 10**size, 10**cost
    rows = 10 ** (6 * rand(14) - 3)
    scaled = None if P is None else cost * P, cost * size * q, rows[:, None] * A
    result = QPLayer().solve(*scaled, size * rows * lower, size * rows * upper)
    assert result.converged.all()
    close(result.x / size, reference(P, q, A, lower, upper), 1e-3)


def test_nearly_flat_or_distant_solutions_are_not_called_unbounded_or_infeasible():
    close(
        QPLayer()(torch.diag(tensor([1, 1e-8])), tensor([[1, -1]]), None, None, None),
        [[-1, 1e8]],
        0,
        1e-6,
    )
    A = tensor([[1, 1], [1, 1.001]])
    close(project(zeros(1, 2), A, tensor([0, 1]), tensor([0, 1])).x, [[-1000, 1000]], 0, 1e-5)


def test_warm_start_and_truthful_limits():
    data = random_program(n=20, m=20, rank=0)
    cold = QPLayer().solve(*data)
    assert (QPLayer().solve(*data, x0=cold.x, dual0=cold.dual).iterations <= 25).all()
    assert (QPLayer(max_iter=2).solve(*data).status == Status.MAX_ITER).all()
    single = QPLayer(1e-12).solve(torch.eye(1), torch.tensor([[0.1]]), None, None, None)
    assert single.status == Status.MAX_ITER


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": tensor([[1, 2], [2, 1]])}, "P is not convex"),
        ({"P": torch.eye(3)}, r"P has shape \(3, 3\), but q has 2"),
        ({"A": zeros(1, 3)}, "A has shape"),
        ({"lower": zeros(3, 2)}, "lower has shape"),
        ({"upper": zeros(2, 1)}, "batch sizes"),
        ({"q": zeros(2)}, "q must have shape"),
    ],
)
def test_bad_input(change, message, layout):
    data = {"P": torch.eye(2), "q": zeros(3, 2), "A": zeros(1, 2), "lower": 0, "upper": 1} | change
    with pytest.raises(ValueError, match=message):
        QPLayer()(**data | {"P": layout(data["P"])})
