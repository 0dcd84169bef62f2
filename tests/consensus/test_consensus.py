import cvxpy as cp
import pytest
import torch
from support import close, gradcheck_module, minimiser, randn, tensor, zeros

from torchpd import Problem, StepsizeError
from torchpd.consensus import Network, solve_consensus
from torchpd.consensus._methods import PGExtra
from torchpd.consensus._solve import Nodes
from torchpd.functions import L1, SquaredL2
from torchpd.layers import ConsensusLayer

both_methods = pytest.mark.parametrize("method", ["pg-extra", "pdhg"])
MIXING = tensor([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
EDGE = 0.75 * (1 + torch.linalg.eigvalsh(MIXING)[0].item()) + 0.5


@both_methods
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lasso_matches_cvxpy(method, dtype):
    A, b, x = randn(5, 3, 4), randn(5, 3), cp.Variable(4)
    problem = Problem(f=SquaredL2(b, operator=A), g=L1(0.1))
    result = solve_consensus(problem, torch.zeros(5, 4, dtype=dtype), Network.ring(5), method)
    assert result.converged.all()
    fit = cp.sum_squares(A.reshape(15, 4).numpy() @ x - b.flatten().numpy()) / 2
    close(result.x, minimiser(x, fit + 0.5 * cp.norm1(x)), 1e-4)


def test_pg_extra_follows_its_published_recursion():
    data, tau = randn(3, 2), 0.7
    before = zeros(3, 2)
    z = before - tau * (before - data)
    x = torch.nn.functional.softshrink(z, tau * 0.1)
    for _ in range(9):
        z = z - x + (torch.eye(3) + MIXING) / 2 @ (2 * x - before) - tau * (x - before)
        x, before = torch.nn.functional.softshrink(z, tau * 0.1), x
    problem = Problem(f=SquaredL2(data), g=L1(0.1))
    close(
        solve_consensus(problem, zeros(3, 2), Network(MIXING), "pg-extra", 0, 10, {"tau": tau}).x,
        x,
        1e-12,
    )


def test_pg_extras_enlarged_step_is_tight():
    problem, x0 = Problem(f=SquaredL2()), randn(3, 1)
    nodes = Nodes(problem, x0, Network(MIXING))
    inside, outside = (
        nodes.solve(PGExtra(), PGExtra.with_sigma(tensor([fill * EDGE])), 0, 1500).x.norm()
        for fill in (0.99, 1.01)
    )
    assert inside < 1e-6 and outside > 1e3
    with pytest.raises(StepsizeError, match="lambda_min"):
        solve_consensus(problem, x0, Network(MIXING), steps={"tau": 1.001 * EDGE})


@both_methods
def test_layer_gradcheck_and_region(method):
    layer = ConsensusLayer(Network(MIXING), 5, method).double()
    call = lambda layer, data: layer(Problem(f=SquaredL2(data), g=L1(0.1)), zeros(3, 2))  # noqa: E731
    assert gradcheck_module(layer, call, randn(3, 2))
    for parameter in layer.parameters():
        parameter.data.fill_(1e30)
    steps = layer.solve(Problem(f=SquaredL2()), zeros(3, 2)).steps
    used = steps["tau"] / EDGE if method == "pg-extra" else steps["tau"] * (1 + steps["sigma"])
    assert (used > 0.98).all() and (used < 1).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network.from_edges(4, [(0, 1), (2, 3)]), r"disconnected.*\[2, 3\]"),
        (lambda: Network(tensor([[0.5, 0.5], [0.2, 0.8]])), "symmetric"),
        (lambda: Network(tensor([[0.5, 0.2], [0.2, 0.5]])), "sum to 1"),
        (lambda: Network(tensor([[-1, 2], [2, -1]])), "eigenvalue"),
        (lambda: solve_consensus(Problem(g=L1()), zeros(2, 1), Network.ring(3)), "3 node"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
