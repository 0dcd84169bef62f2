"""What each process does in the distributed tests: `ranks.py JOB FOLDER SIZE`."""

import importlib
import multiprocessing
import os
import sys
import time
from pathlib import Path

import sharded_cases
import torch
import torch.distributed as dist

from torchpd import Problem
from torchpd.consensus import Network, NodeFailure, ProcessNetwork, solve_consensus
from torchpd.functions import L1, SquaredL2

PATH = Network.from_edges(4, [(0, 1), (1, 2), (2, 3)])
RUNS = [("pg-extra", 0), ("pg-extra", 1e-8), ("pdhg", 0), ("pdhg", 1e-8)]


def lasso(nodes=slice(None)):
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(4, 3, 6, dtype=torch.float64, generator=generator)[nodes]
    problem = Problem(f=SquaredL2(data[..., 0], operator=data[..., 1:]), g=L1(0.05))
    return problem, torch.zeros_like(data[:, 0, 1:])


def run_consensus(network, nodes, method, tol):
    return solve_consensus(*lasso(nodes), network, method, tol, 5000 if tol else 40)


def consensus(rank):
    peers, send, found = set(), dist.batch_isend_irecv, []
    dist.batch_isend_irecv = lambda ops: peers.update(op.peer for op in ops) or send(ops)
    for method, tol in RUNS:
        network = ProcessNetwork(PATH)
        result = run_consensus(network, slice(rank, rank + 1), method, tol)
        found.append((result.x, int(result.iterations), network.exchanges))
    return found, sorted(peers)


def failure(rank):
    """Node 1 dies, and node 3 hangs."""
    network = ProcessNetwork(PATH, timeout=3)
    if rank % 2:
        time.sleep(0 if rank == 1 else 10)
        os._exit(0)
    start = time.monotonic()
    try:
        run_consensus(network, slice(rank, rank + 1), "pg-extra", 0)
    except NodeFailure as error:
        return str(error), time.monotonic() - start


def gradients(rank=0):
    import dataclasses

    from torchpd.training._data.photos import Photos
    from torchpd.training._fit.trainer import Trainer
    from torchpd.training._io.folders import Reading
    from torchpd.training._options import default_options

    data, found = Photos(dataclasses.replace(default_options("denoise"), patch=16), Reading()), []
    for task in ("denoise", "deblur"):
        options = dataclasses.replace(
            default_options(task), iterations=6, width=4, patch=16, batch_size=4
        )
        trainer = Trainer(options, data, torch.device("cpu"))
        for step in range(2):  # an unused parameter would fail the second
            trainer.loss(step).backward()
        found += [parameter.grad for parameter in trainer.model.parameters()]
    return found


def sharded(rank):
    return sharded_cases.on_rank(rank)


def run(job, folder, rank, size):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=size)
    dist.barrier()
    torch.save(globals()[job](rank), folder / f"{rank}.pt")
    if job in ("consensus", "gradients"):  # the others lose a rank
        dist.barrier()
    os._exit(0)


if __name__ == "__main__":
    job, folder, size = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    importlib.import_module("torch._dynamo")  # with a fork, the ranks need not each import it
    start = multiprocessing.get_context("fork").Process
    processes = [start(target=run, args=(job, folder, r, size), daemon=True) for r in range(size)]
    for process in processes:
        process.start()
    deadline = time.monotonic() + 240
    for process in processes:
        process.join(deadline - time.monotonic())
    sys.exit(any(process.exitcode != 0 for process in processes))
