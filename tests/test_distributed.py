"""Several processes on loopback."""

import os
import subprocess
import sys

import ranks
import torch
from support import close


def launch(job, size, folder):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, ranks.__file__, job, folder]
    processes = [
        subprocess.Popen([*command, str(rank), str(size)], env=environment) for rank in range(size)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0] * size
    finally:
        for process in processes:
            process.kill()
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
