"""The runs that the releases stored go on with today's optimiser."""

import copy
import dataclasses
from pathlib import Path

import pytest
import torch

from torchpd.training._data.examples import Batch
from torchpd.training._fit import runs
from torchpd.training._fit.trainer import Trainer

FIXTURES = Path(__file__).parents[2] / "fixtures"
PLAIN = ["format1/denoise", "format1/deblur", "format1/mri", "format4/denoise", "format4/ct"]


@dataclasses.dataclass
class RandomImages:
    names: list
    patch: int

    def batch(self, size, step, generator):
        return Batch(torch.rand(size, 1, self.patch, self.patch, generator=generator))


def extended(name):
    """A trainer that has one more step to take, and the checkpoint that it came from."""
    stored = torch.load(FIXTURES / f"{name}.pt")
    more = {"steps": stored["run"]["steps"] + 1}
    options, model, _ = runs.resumed(copy.deepcopy(stored), more, FIXTURES, "eager")
    data = RandomImages(stored["images"], options.patch)
    trainer = Trainer(options, data, torch.device("cpu"), model=model)
    trainer.resume(copy.deepcopy(stored))
    return trainer, stored


@pytest.mark.parametrize("name", [*PLAIN, "format4/staged", "format4/any", "format4/camera"])
def test_a_stored_run_extends(name):
    trainer, stored = extended(name)
    trainer.run(Path("checkpoint.pt"), every=100)
    after = torch.load("checkpoint.pt")
    assert torch.equal(after["losses"][:-1], stored["losses"])
    key = "network.head.weight"
    assert not torch.equal(after["model"][key], stored["model"][key])


@pytest.mark.parametrize("name", PLAIN)
def test_the_migrated_momentum_gives_the_update_of_pytorchs_muon(name):
    trainer, stored = extended(name)
    ours = trainer.optimiser.muon
    kernels = ours.param_groups[0]["params"]
    before = [kernel.detach().flatten(1).clone() for kernel in kernels]
    matrices = [matrix.clone() for matrix in before]
    theirs = torch.optim.Muon(matrices)
    theirs.load_state_dict(stored["optimiser"][0])
    theirs.param_groups[0]["eps"] = 1e-20  # as in ours; these short runs left very small momenta
    for kernel, matrix in zip(kernels, matrices, strict=True):
        # About as large as the momentum, so that an update without that would be far off.
        matrix.grad = theirs.state[matrix]["momentum_buffer"].abs().mean() * torch.randn_like(
            matrix
        )
        kernel.grad = matrix.grad.view_as(kernel)
    for optimiser in (ours, theirs):
        optimiser.param_groups[0]["lr"] = 0.01
        optimiser.step()
    for kernel, matrix, start in zip(kernels, matrices, before, strict=True):
        # PyTorch's works in bfloat16.
        assert torch.dist(kernel.flatten(1), matrix) < 0.1 * torch.dist(matrix, start)
