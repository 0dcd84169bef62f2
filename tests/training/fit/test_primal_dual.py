"""The command with a `LearnedPrimalDual`."""

from pathlib import Path

import torch
from pictures import fails, load, noisy, run, save, score

from torchpd.layers import LearnedPrimalDual

SMALL = "--data photos --primal-dual --width 4 --stages 2 --patch 16 --batch-size 1 --steps 2"


def test_the_command_trains_it_and_restores_with_it(capsys):
    Path("photos").mkdir()
    save("photos/a.npy", noisy().astype("f4")[:20, :20])
    assert "LearnedPrimalDual" in run(capsys, f"train {SMALL} --out first --bfloat16")
    run(capsys, "train --data photos --init first --patch 16 --batch-size 1 --steps 1 --out second")
    first, second = (LearnedPrimalDual.load(f"{out}/checkpoint.pt") for out in ("first", "second"))
    assert first.settings == second.settings == LearnedPrimalDual(stages=2, width=4).settings
    assert not torch.equal(first.network.heads[0].weight, second.network.heads[0].weight)
    save("a.npy", y := noisy().astype("f4"))
    run(capsys, "reconstruct a.npy --range 0 1 --checkpoint second --noise 15")
    assert score(load("a-restored.npy")) > score(y) + 2
    assert "does not go with --primal-dual" in fails(capsys, f"train {SMALL} --filter-size 3")
