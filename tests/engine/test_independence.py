"""A sample that is not finite spoils neither the values nor the gradients of the others."""

import pytest
import torch
from support import close, randn, zeros

from torchpd import Problem, Status, solve
from torchpd.functions import Box, Quadratic


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
@pytest.mark.parametrize(("which", "value"), [(0, torch.nan), (1, torch.nan), (1, torch.inf)])
def test_in_a_batch_of_sparse_matrices(which, value, backward):
    def solved(P, K, q, layout):
        inputs = [part.clone().requires_grad_() for part in (P, K, q)]
        problem = Problem(
            f=Quadratic(layout(inputs[0]), inputs[2]), h=Box(-1, 1), K=layout(inputs[1])
        )
        result = solve(problem, zeros(len(P), 3), "afba", tol=1e-9, backward=backward)
        return result, torch.autograd.grad(result.x[:2].sin().sum(), inputs)

    root, q = randn(3, 3, 3), 5 * randn(1, 3)
    matrices = [root @ root.mT / 3 + torch.eye(3), randn(3, 2, 3)]
    clean, expected = solved(*(matrix[:2] for matrix in matrices), q, torch.clone)
    matrices[which][2, 0, 0] = value
    result, found = solved(*matrices, q, torch.Tensor.to_sparse)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE]
    close(result.x[:2], clean.x, 1e-6)
    for ours, wanted in zip(found, expected, strict=True):
        assert ours.isfinite().all()
        close(ours[:2], wanted, 1e-4)
