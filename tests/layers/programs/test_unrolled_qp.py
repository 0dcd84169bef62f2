import pytest
import torch
from support import close, rand, randn
from torch import nn

from torchpd.layers import QPLayer, UnrolledQP


def program(batch=4, n=6, m=8):
    """Feasible. The first two rows are equalities."""
    root, A = randn(n, n), randn(m, n)
    image = randn(batch, n) @ A.T
    lower, upper = image - rand(batch, m), image + rand(batch, m)
    lower[:, :2] = upper[:, :2] = image[:, :2]
    lower[:, 2] = -torch.inf
    return root @ root.T + torch.eye(n), A, (5 * randn(batch, n), lower, upper)


def shaken(layer, size=1.0):
    for parameter in layer.parameters():
        parameter.data.normal_(0, size)
    return layer


@pytest.mark.parametrize("equalities", [None, [0, 1]])
@pytest.mark.parametrize("is_linear", [False, True])
def test_it_converges_to_the_solution(equalities, is_linear):
    P, A, (q, *bounds) = program()
    P = None if is_linear else P
    with torch.no_grad():
        x = UnrolledQP(P, A, 3000, equalities=equalities)(q, *bounds)
    close(x, QPLayer()(P, q, A, *bounds), 1e-3)


def test_no_parameters_make_it_diverge():
    P, A, data = program()
    with torch.no_grad():
        assert shaken(UnrolledQP(P, A, 500), 1e6)(*data).abs().max() < 100


def test_equalities_hold_after_one_iteration_from_any_start():
    P, A, data = program()
    layer = shaken(UnrolledQP(P, A, 1, equalities=torch.arange(8) < 2, start=nn.Linear(22, 14)))
    close(layer.double()(*data) @ A[:2].T, data[1][:, :2], 1e-11)
    with pytest.raises(ValueError, match="must equal upper"):
        layer(data[0], data[1], data[2] + 1)


def test_units_do_not_matter():
    P, A, (q, lower, upper) = program()
    rows, columns = 100 ** randn(8), 100 ** randn(6)
    scaled = 7 * columns * P * columns[:, None], rows[:, None] * A * columns
    x = UnrolledQP(*scaled, 5, equalities=[0, 1])(7 * q * columns, rows * lower, rows * upper)
    close(x * columns, UnrolledQP(P, A, 5, equalities=[0, 1])(q, lower, upper), 1e-8)


def test_training_lowers_the_error_beside_a_spoilt_sample():
    P, A, data = program(batch=16)
    layer, solution = UnrolledQP(P, A, 8), QPLayer()(P, data[0], A, *data[1:])
    optimiser, errors, data[0][0, 0] = torch.optim.Adam(layer.parameters(), 0.2), [], torch.nan
    for _ in range(40):
        optimiser.zero_grad()
        errors.append(((x := layer(*data)) - solution)[1:].norm())
        errors[-1].backward()
        optimiser.step()
    assert errors[-1] < errors[0] / 2 and x[0].isnan().all()


def test_gradients_reach_matrices_that_ask_for_them():
    P, A, (q, lower, upper) = program(batch=2)
    layer = UnrolledQP(P.requires_grad_(), A.requires_grad_(), 3)
    inputs = P, A, q.requires_grad_()
    assert torch.autograd.gradcheck(lambda P, A, q: layer(q, lower, upper), inputs, fast_mode=True)
    with pytest.raises(ValueError, match="fixed matrices"):
        UnrolledQP(P, A, 3, equalities=[0])


def test_it_runs_in_onnx_runtime_at_another_batch_size():
    pytest.importorskip("onnxscript"), pytest.importorskip("onnxruntime")
    P, A, data = program()
    layer = UnrolledQP(P.float(), A.float(), 3, equalities=[0, 1], start=nn.Linear(22, 14))
    layer, data = shaken(layer, 0.3).eval(), tuple(part.float() for part in data)
    shapes = [{0: torch.export.Dim("batch")}] * 3
    exported = torch.export.export(layer, data, dynamic_shapes=shapes)
    runtime = torch.onnx.export(exported, verbose=False, optimize=False)
    for batch in (1, 3):
        few = [part[:batch] for part in data]
        close(runtime(*few)[0], layer(*few), 1e-4)
