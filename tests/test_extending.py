"""A user's own functions and operators get what built-in ones get, and are never bypassed."""

import ast
import copy
import dataclasses
import inspect
import io
import re
from pathlib import Path

import pytest
import torch
from support import close, rand, randn, tensor, zeros
from torch import nn

from torchpd import Problem, functions, operators, solve
from torchpd.functions import (
    L1,
    L21,
    Box,
    Equals,
    Function,
    LInf,
    Quadratic,
    QuadraticForm,
    SquaredL2,
    Zero,
)
from torchpd.layers import GAFBALayer, TVLayer
from torchpd.methods import per_sample
from torchpd.operators import (
    Convolution,
    Gradient,
    Matrix,
    NormEstimateWarning,
    Operator,
    Stack,
)

ROOT = Path(__file__).parents[1]


def doubled(kind):
    class Doubled(kind):
        def __call__(self, x):
            return 2 * super().__call__(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    return Doubled


def test_a_subclass_of_matrix_is_applied_as_it_says():
    K = doubled(Matrix)(torch.diag(tensor([1, 100])))
    problem = Problem(g=SquaredL2(), h=Equals(tensor([2, 200])), K=K)
    close(solve(problem, zeros(1, 2)).x, [[1, 1]])
    close(solve(Problem(f=SquaredL2(tensor([2, 200]), operator=K)), zeros(1, 2)).x, [[1, 1]])
    with pytest.warns(NormEstimateWarning):
        close(solve(problem, zeros(1, 2), "pdhg").x, [[1, 1]])


def test_a_subclass_inherits_no_resolvent_and_no_false_bound():
    kernel, y, layer = rand(3, 3), rand(1, 1, 6, 6), TVLayer(400, 0.5).double()
    with pytest.warns(NormEstimateWarning):
        x = layer(y, doubled(Convolution)(kernel))
    close(x, layer(y, Convolution(2 * kernel)), 1e-3)


def test_a_subclass_that_changes_nothing_keeps_its_bound():
    class Logged(Gradient):
        def __call__(self, x):
            return super().__call__(x)

    x = rand(1, 1, 5, 5)
    assert Logged().norm_bound(x) == Gradient().norm_bound(x)


@pytest.mark.parametrize("kind", [L1, L21, LInf, Box, Zero, SquaredL2])
@pytest.mark.parametrize("term", ["g", "h"])
def test_a_subclasss_prox_is_never_bypassed(kind, term):
    class Capped(kind):
        def prox(self, v, step):
            return v.clamp(max=0.25)

    z = randn(2, 4)
    close(solve(Problem(f=SquaredL2(z), **{term: Capped()}), zeros(2, 4)).x, z.clamp(max=0.25))


def test_a_subclasss_projection_and_gradient_are_never_bypassed():
    class Shrunk(Equals):
        def project(self, v):
            return super().project(v) / 2

    class Tilted(Quadratic):
        def gradient(self, x):
            return super().gradient(x) + 1

    close(solve(Problem(f=SquaredL2(), h=Shrunk(1.0)), zeros(1, 2)).x, 0.5)
    close(solve(Problem(f=Tilted(torch.eye(2))), zeros(1, 2)).x, -1.0)


def test_hooks_give_own_classes_the_metric_and_polishing():
    class Bowl(Function):
        def gradient(self, x):
            return (x - tensor([3, 4])) @ P

        def lipschitz(self, x):
            return tensor(2.0)

        def as_quadratic(self, x):
            return QuadraticForm(-tensor([3, 4]) @ P, matrix=P)

    class Fence(Function):
        def prox(self, v, step):
            return v.clamp(-10, 10)

        def as_box(self):
            return tensor([[-10]]), tensor([[10]])

    P = tensor([[1, 1], [1, 1 + 1e-7]])
    result = solve(Problem(f=Bowl(), g=Fence()), zeros(1, 2))
    assert result.converged
    close(result.x, [[3, 4]])


@pytest.mark.parametrize("frozen", [False, True])
def test_a_dataclass_is_a_function_and_a_module(frozen):
    @dataclasses.dataclass(frozen=frozen)
    class Pull(Function):
        centre: torch.Tensor
        strength: float = 1.0

        def prox(self, v, step):
            step = self.strength * per_sample(step, v)
            return (v + step * self.centre) / (1 + step)

    model = nn.ModuleDict({"pull": Pull(nn.Parameter(torch.tensor([1.0, 2])))}).double().eval()
    problem = Problem(g=model["pull"], h=L1(0.1))
    close(GAFBALayer(200)(problem, zeros(1, 2)), [[0.9, 1.9]])
    solve(problem, zeros(1, 2)).x.sum().backward()
    assert list(model.state_dict()) == ["pull.centre"]
    close(model["pull"].centre.grad, 1.0, 1e-5)


@pytest.mark.parametrize("bases", [(nn.Module, Operator), (Operator, nn.Module), (Operator,)])
def test_an_operator_may_be_written_as_a_module(bases):
    class Gain(*bases):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(tensor(2.0))

        def forward(self, x):
            return self.gain * x

        adjoint = forward

        def norm_bound(self, x):
            return self.gain.abs()

    K = Gain()
    solve(Problem(f=SquaredL2(1.0, operator=K)), zeros(1, 1)).x.sum().backward()
    close(next(K.parameters()).grad, -0.25)


def test_signatures_show_the_arguments():
    assert list(inspect.signature(operators.Radon).parameters)[:2] == ["size", "angles"]
    public = [getattr(part, name) for part in (functions, operators) for name in part.__all__]
    for kind in [Problem, *public]:
        if isinstance(kind, type) and issubclass(kind, nn.Module):
            shown = inspect.signature(kind).parameters
            assert list(shown) == list(inspect.signature(kind.__init__).parameters)[1:]
            assert not any(each.kind is each.VAR_KEYWORD for each in shown.values()), kind


def test_a_subclass_may_call_its_bases_late_and_with_arguments():
    class Mixed(Operator, nn.Linear):
        shift = None

        def __init__(self):
            self.shift, self.parts = nn.Parameter(torch.ones(1)), (L1(nn.Parameter(rand(1))),)
            super().__init__(2, 3, bias=False)

    mixed = Mixed()
    assert set(mixed.state_dict()) == {"shift", "weight", "members.0.weight"}
    assert mixed.shift is mixed.get_parameter("shift")
    mixed.shift, mixed.parts = None, ()
    assert mixed.shift is None and list(mixed.state_dict()) == ["weight"]


def test_new_terms_reuse_a_compiled_graph():
    @dataclasses.dataclass(frozen=True)
    class Slope(Function):
        c: torch.Tensor

        def gradient(self, x):
            return self.c * x

    graphs = []
    compiled = torch.compile(
        lambda p, x: p.f.gradient(x) + p.K(x), backend=lambda g, _: graphs.append(g) or g
    )
    for _ in range(3):
        compiled(Problem(f=Slope(rand(3)), h=Zero(), K=rand(3, 3)), rand(2, 3))
    assert len(graphs) == 1


class Deblurrer(nn.Module):
    def __init__(self):
        super().__init__()
        self.blur = Convolution(nn.Parameter(torch.rand(3, 3) / 4))
        self.layer = TVLayer(3, 0.01)

    def forward(self, y):
        return self.layer(y, self.blur)


def test_a_held_operator_is_trained_saved_and_moved():
    model, y = Deblurrer().double(), rand(1, 1, 6, 6)
    before, optimiser = model.blur.kernel.clone(), torch.optim.SGD(model.parameters(), 0.01)
    model(y).square().sum().backward()
    optimiser.step()
    assert model.blur.kernel.dtype == torch.float64 and (model.blur.kernel != before).all()
    loaded, file = Deblurrer().double(), io.BytesIO()
    loaded.load_state_dict(model.state_dict())
    torch.save(model, file)
    unpickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (loaded, unpickled, copy.deepcopy(model)):
        assert torch.equal(other(y), model(y)) and other.blur.kernel is not model.blur.kernel
    swapped = torch.func.functional_call(model, {"blur.kernel": before}, (y,))
    close(swapped, model.layer(y, Convolution(before)), 0)


def test_a_model_with_an_operator_compiles_whole():
    torch.compiler.reset()
    model, y = Deblurrer(), torch.rand(1, 1, 6, 6)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    close(*(torch.autograd.grad(f(y).sum(), model.blur.kernel)[0] for f in (compiled, model)), 1e-3)


def test_a_state_stored_without_the_operators_parameters_loads():
    model = Deblurrer()
    kernel = model.blur.kernel.clone()
    state = {key: value for key, value in Deblurrer().state_dict().items() if "blur" not in key}
    model.load_state_dict(state)
    assert torch.equal(model.blur.kernel, kernel) and "blur.kernel" not in state


def test_parameters_are_found_at_any_depth():
    P, weight, A = (nn.Parameter(value) for value in (torch.eye(2), torch.ones(2), torch.eye(2)))
    K = Stack(2 * Matrix(A).H, Matrix(torch.eye(2)))
    problem = Problem(f=Quadratic(P, -torch.ones(2)), h=(2 * L1(weight / 8), L1(weight)), K=K)
    assert {id(p) for p in problem.parameters()} == {id(P), id(weight), id(A)}
    with torch.no_grad():
        P.mul_(4)
    close(problem.f.gradient(torch.ones(1, 2)), 3.0)


def test_imports_point_one_way_and_the_manual_maps_the_folders():
    page = (ROOT / "docs" / "extending.md").read_text().split("## The source")[1]
    order = [name.rstrip("/") for name in re.findall(r"^\| `([\w/.]+)`", page, re.MULTILINE)]
    package = ROOT / "torchpd"
    found = {p.name for p in package.iterdir() if p.suffix == ".py" or (p / "__init__.py").exists()}
    assert set(order) == found - {"__init__.py"}
    rank = {name.removesuffix(".py"): place for place, name in enumerate(order)}
    for name in order:
        for path in [package / name] if name.endswith(".py") else (package / name).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchpd."):
                    assert rank[node.module.split(".")[1]] <= rank[name.removesuffix(".py")], path


def test_fields_can_be_replaced_and_copies_are_separate():
    blur = Convolution(nn.Parameter(torch.ones(1, 1)))
    other = copy.copy(blur)
    other.kernel = nn.Parameter(torch.full((1, 1), 3.0))
    blur.kernel = 2 * blur.kernel
    assert [K(torch.ones(1, 1, 1, 1)).item() for K in (blur, other)] == [2, 3]
    assert len(list(blur.parameters())) == 0 and len(list(other.parameters())) == 1
