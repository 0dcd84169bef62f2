"""TV on a cone-beam scan: ranks that share the views, beside one process. Each has one core.

python benchmarks/sharded.py --ranks 2      # on this machine, which must run Linux
"""

import argparse
import os
import statistics
import tempfile
import time
from unittest import mock

import torch
import torch.distributed as dist
from cone_beam import noisy_scan, relative, scanner_for
from torch.multiprocessing import start_processes

from torchpd._backends.cpu.payback import expect_long_job
from torchpd._core.ranks import Ranks
from torchpd.layers import TVLayer
from torchpd.operators import Sharded
from torchpd.operators._scanner import _shared_store

LINKS = {"1 Gbit/s": 1e9 / 8, "10 Gbit/s": 1e10 / 8, "100 Gbit/s": 1e11 / 8}
COUNTS = 2, 4, 8, 16, 32
ROUNDS = 3


def timed(layer, *scan, **options):
    """The answer, and the seconds on the clock and on this process's core."""
    began = time.perf_counter(), time.process_time()
    return layer(*scan, **options), time.perf_counter() - began[0], time.process_time() - began[1]


def iteration(layer, *scan):
    """The seconds on the core, for one iteration."""
    layer(*scan, iterations=1)  # fits the metric
    spent = [[timed(layer, *scan, iterations=n)[2] for n in (1, 5)] for _ in range(ROUNDS)]
    return statistics.median((long - short) / 4 for short, long in spent)


def sent(y, scanner, weight, iterations):
    """The bytes that a call sums over the ranks."""
    with mock.patch.object(Ranks, "summed", autospec=True, side_effect=Ranks.summed) as summed:
        TVLayer(iterations, weight)(y, scanner)
    return sum(call.args[1].nbytes for call in summed.call_args_list)


def estimate(projecting, replicated, payload):
    """A ring's all-reduce sends 2(n − 1)/n times the payload from each of n ranks."""
    print(f"estimated speed-up with {COUNTS} ranks:")
    for link, rate in LINKS.items():
        times = [projecting / n + replicated + 2 * (n - 1) / n * payload / rate for n in COUNTS]
        print(f"  {link}: " + ", ".join(f"{(projecting + replicated) / t:.1f}" for t in times))


@torch.no_grad()
def run(rank, folder, ranks, size, views, iterations):
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    whole, y, sigma = noisy_scan(size, views, "cpu")
    weight, own = sigma * views**0.5, slice(rank, None, ranks)
    part = y[:, :, own], Sharded(scanner_for(size, whole.angles[own]))
    layer = TVLayer(iterations, weight)
    for turn in range(1 + ROUNDS):  # in turn, so that a busy moment slows both alike
        dist.barrier()
        x, together, busy = timed(layer, *part)
        dist.all_reduce(busiest := torch.tensor(busy), dist.ReduceOp.MAX)
        if rank == 0:
            if not turn:  # or one process would reuse the metric that the ranks fitted
                _shared_store.cache_clear()
            wanted, alone, busy = timed(layer, y, whole)
            print(
                f"{'later' if turn else 'first'} call: {alone:.3g} s alone, {together:.3g} s "
                f"together, {alone / together:.2f} times as fast; {busy / busiest:.2f} in the CPU "
                "time of the busiest rank"
            )
    dist.barrier()
    once, twice = (sent(*part, weight, count) for count in (1, 2))
    if rank == 0:
        print(f"{ranks} ranks differ from one process by {relative(x, wanted):.1e}")
        print(f"{(twice - once) / 1e6:.3g} MB summed an iteration, {once / 1e6:.3g} MB up to one")
        # What an iteration takes with a single view, more ranks cannot share.
        total = iteration(layer, y, whole)
        replicated = iteration(layer, y[:, :, :1], scanner_for(size, 1))
        print(f"an iteration alone: {total:.3g} s, of which {replicated:.3g} s is replicated")
        estimate(total - replicated, replicated, twice - once)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"ranks": 2, "size": 96, "views": 180, "iterations": 20}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    flags = parser.parse_args()
    if not 0 < flags.ranks <= len(os.sched_getaffinity(0)):
        parser.error("each rank needs a core of its own")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    expect_long_job()
    small, y, _ = noisy_scan(8, 4, "cpu")
    TVLayer(2)(y, small)  # compiles the kernels
    with tempfile.TemporaryDirectory() as folder:
        start_processes(run, (folder, *vars(flags).values()), flags.ranks, start_method="fork")
