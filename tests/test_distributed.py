"""Several processes on loopback."""

import os
import subprocess
import sys

import pytest
import ranks
import sharded_cases
import torch
from support import close


def launch(job, size, folder):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, ranks.__file__, job, folder, str(size)], env=environment, check=True
    )
    return [torch.load(path, weights_only=True) for path in sorted(folder.glob("*.pt"))]


def test_four_processes_give_the_in_tensor_result_with_one_exchange_an_iteration(tmp_path):
    results = launch("consensus", 4, tmp_path)
    assert [peers for _, peers in results] == [[1], [0, 2], [1, 3], [2]]
    for index, (method, tol) in enumerate(ranks.RUNS):
        expected = ranks.run_consensus(ranks.PATH, slice(None), method, tol)
        for rank, (found, _) in enumerate(results):
            x, iterations, exchanges = found[index]
            close(x[0], expected.x[rank], 1e-11)
            assert iterations == exchanges == expected.iterations[rank]


def test_a_lost_node_ends_the_run_with_an_error(tmp_path):
    results = launch("failure", 4, tmp_path)
    assert len(results) == 2
    for message, seconds in results:
        assert "lost its neighbour" in message and seconds < 9


def test_two_ranks_give_the_gradients_of_one_process(tmp_path):
    expected = ranks.gradients()
    for found in launch("gradients", 2, tmp_path):
        for gradient, wanted in zip(found, expected, strict=True):
            close(gradient, wanted, 1e-4 * wanted.abs().max().item() + 1e-10)


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    return launch("sharded", sharded_cases.RANKS, tmp_path_factory.mktemp("sharded"))


@pytest.mark.parametrize("name", sharded_cases.CASES)
def test_sharded_ranks_give_what_one_process_gives(name, sharded):
    shared, split = sharded_cases.outcome(name, None)
    found = [results[name] for results in sharded]
    assert [result for result in found if isinstance(result, str)] == []
    summed = [sum(parts) for parts in zip(*(own for _, own in found), strict=True)]
    for values, _ in found:
        for value, wanted in zip([*values, *summed], [*shared, *split], strict=True):
            size = wanted.nan_to_num().abs().max().item()
            torch.testing.assert_close(
                value, wanted, atol=1e-7 * size + 1e-12, rtol=0, equal_nan=True
            )


@pytest.mark.parametrize("name", sharded_cases.REFUSED)
def test_sharded_refuses_on_every_rank(name, sharded):
    for results in sharded:
        assert sharded_cases.REFUSED[name][0] in results[name]


def test_least_squares_send_one_image_an_iteration(sharded):
    for results in sharded:
        assert results["traffic"] == [[(2, 1, 12, 12)]] * 2


def test_a_sharded_rank_that_hangs_or_dies_is_an_error(sharded):
    messages, seconds = sharded[0]["lost"]
    assert [message[:37] for message in messages] == ["NodeFailure: rank 0 lost another rank"] * 2
    assert seconds < 60  # an ended rank is noticed without waiting for the timeout
