"""`CvxpySolver` inside the real cvxpylayers."""

import copy
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from support import close, rand, randn, tensor

from torchpd import ConvergenceWarning
from torchpd._engine.programs import plan
from torchpd.layers import CvxpySolver

PROBLEMS = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "cvxpy_problems.py"))
CASES, slopes = PROBLEMS["CASES"], PROBLEMS["slopes"]


def built(name, batch=4):
    return CASES[name](np.random.default_rng(1), batch)


def layer_of(objective, constraints, parameters, outputs, **options):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return CvxpyLayer(problem, parameters, outputs, CvxpySolver(**options))


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "auto") for name in CASES] + [("utility", "eager"), ("geometric program", "eager")],
)
def test_values_match_scs_and_gradients_finite_differences(name, backend):
    case = built(name)
    layer, inputs = case.layer(CvxpySolver(backend=backend)), case.inputs()
    (x,) = layer(*inputs)
    close(x[3], case.reference(3), 1e-5)
    found, expected = slopes(layer, inputs)
    close(found, expected, 1e-3 * expected.abs().max().item())


@pytest.mark.parametrize("kind", ["linear", "second-order", "semidefinite", "exponential"])
def test_duals_match_cvxpy_and_have_gradients(kind):
    x, y = cp.Variable(3), cp.Parameter(3)
    constraints = [
        cp.sum(x) == 1,
        {
            "linear": x <= 0.6,
            "second-order": cp.norm(x) <= 0.8,
            "semidefinite": cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0,
            "exponential": cp.log_sum_exp(x) <= 1.5,
        }[kind],
    ]
    duals, y.value = [c.dual_variables[0] for c in constraints], np.array([2.0, -1, -0.5])
    layer = layer_of(cp.sum_squares(x - y), constraints, [y], duals)
    given = tensor(y.value, requires_grad=True)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), constraints).solve(cp.SCS, eps=1e-10)
    for found, constraint in zip(layer(given), constraints, strict=True):
        assert np.any(constraint.dual_value)
        close(found, constraint.dual_value)
    assert torch.autograd.gradcheck(layer, given, atol=1e-4, fast_mode=True)


def test_a_parameter_in_the_quadratic_term_and_no_constraints():
    x, weight, y = cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter(3)
    layer = layer_of(weight * cp.sum_squares(x) - y @ x, [], [weight, y], [x])
    inputs = (1 + rand(2)).requires_grad_(), randn(2, 3, requires_grad=True)
    close(layer(*inputs)[0], inputs[1] / (2 * inputs[0][:, None]))
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    with pytest.raises(ValueError, match="not convex"):
        layer(-inputs[0], inputs[1])


def test_matrices_that_the_batch_shares_are_noticed(monkeypatch):
    blocks, solved = [], plan._solved
    monkeypatch.setattr(
        plan, "_solved", lambda p, *rest: blocks.append(p.K.blocks) or solved(p, *rest)
    )
    case = built("lasso")
    layer, (A, b) = case.layer(CvxpySolver()), case.inputs()
    (shared,), (own,) = layer(A[0], b), layer(torch.cat([A[:1].expand(3, -1, -1), A[3:]]), b)
    assert blocks == [1, 4]
    close(shared[:3], own[:3])
    close(*(torch.autograd.grad(x[:3].square().sum(), A)[0] for x in (shared, own)))


def slab(**options):
    """The projection of `y` onto the unit disc's part with `x₀ ≥ edge`."""
    x, y, edge = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    return layer_of(
        cp.sum_squares(x - y), [cp.norm(x) <= 1, x[0] >= edge], [y, edge], [x], **options
    )


def test_the_others_finish_beside_an_infeasible_and_a_nan_sample():
    y = tensor([[0, 2], [0, 2], [torch.nan, 2], [0, 0.5]], requires_grad=True)
    edge = tensor([0.6, 2, 0.6, 0.6], requires_grad=True)
    with pytest.warns(ConvergenceWarning, match=r"1 INFEASIBLE, 1 NONFINITE.*samples \[1, 2\]"):
        (x,) = slab()(y, edge)
    close(x[[0, 3]], [[0.6, 0.8], [0.6, 0.5]])
    x[:, 1].nansum().backward()
    close(edge.grad, [-0.75, 0, 0, 0])
    close(y.grad, [[0, 0], [0, 0], [0, 0], [0, 1]])


@pytest.mark.parametrize("is_curved", [False, True])
def test_an_infinite_bound_is_no_bound(is_curved):
    x, upper = cp.Variable(2), cp.Parameter(2)
    constraints = [x <= upper, x >= np.array([0, -np.inf])] + [cp.norm(x) <= 9] * is_curved
    given = tensor([[1, torch.inf], [torch.inf, -1]], requires_grad=True)
    (found,) = layer_of(cp.sum_squares(x - 2), constraints, [upper], [x])(given)
    close(found, [[1, 2], [2, -1]])
    close(torch.autograd.grad(found.sum(), given)[0], [[1, 0], [0, 1]])


def test_a_cost_that_forbids_an_entry_of_a_softmax():
    x, cost = cp.Variable(3), cp.Parameter(3)
    layer = layer_of(cost @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1], [cost], [x])
    costs = tensor([[1, 2, 1e4], [1, 2, 1e9], [1, 2, 1e300]])
    close(layer(costs)[0], (-costs).softmax(1))


def test_an_unbounded_sample():
    x, y = cp.Variable(2), cp.Parameter()
    layer = layer_of(cp.norm(cp.hstack([x, 1])) + y * x[0], [], [y], [x])
    with pytest.warns(ConvergenceWarning, match=r"1 UNBOUNDED.*samples \[1\]"):
        close(layer(tensor([0.6, 2]))[0][0], [-0.75, 0])


def test_the_closest_feasible_problem_pulls_a_sample_back():
    y, edge = tensor([0, 0]), tensor([0.6, 2], requires_grad=True)
    (x,) = slab(infeasible="closest")(y, edge)
    # The gap of 1 is shared by four rows: the edge, the radius and the two of the cone.
    close(x, [[0.6, 0], [1.75, 0]], 1e-3)
    close(torch.autograd.grad(x[:, 0].sum(), edge)[0], [1, 0.75], 1e-3)


def test_single_precision_one_sample_and_no_gradients():
    y = torch.tensor([0.0, 2], requires_grad=True)
    (x,) = slab()(y, torch.tensor(0.6))
    assert x.shape == (2,) and torch.autograd.grad(x.sum(), y)[0].dtype == torch.float32
    with torch.inference_mode():
        close(slab()(y, torch.tensor(0.6))[0], [0.6, 0.8])


def test_copies_and_one_solver_for_two_layers():
    solver, cases = CvxpySolver(), [built("sparsemax", 1), built("utility", 1)]
    for layer, case in [(case.layer(solver), case) for case in cases]:
        twin = copy.copy(layer)  # a `CvxpyLayer`'s own sparse buffers allow no deep copy
        twin.ctx = copy.deepcopy(layer.ctx)
        for same in (layer, twin, pickle.loads(pickle.dumps(layer))):
            close(same(*case.inputs())[0], case.reference(0), 1e-5)


def test_options():
    inputs = tensor([0, 2]), tensor(2)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        slab()(*inputs, solver_args={"max_iter": 1})
    with pytest.raises(TypeError, match=r"got \['max_iters'\]"):
        slab()(*inputs, solver_args={"max_iters": 1})
    with pytest.raises(ValueError, match="infeasible"):
        CvxpySolver(infeasible="nearest")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers.interfaces", None)
    monkeypatch.delitem(sys.modules, "torchpd.layers.programs._cvxpy")
    with pytest.raises(ImportError, match=r"pip install 'cvxpylayers>=1.2'"):
        from torchpd.layers import CvxpySolver  # noqa: F401


def test_a_pickle_may_name_the_released_module():
    assert pickle.loads(b"ctorchpd.layers._cvxpy\nCvxpySolver\n.") is CvxpySolver
    code = "import sys, torchpd.layers; assert 'cvxpylayers' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
