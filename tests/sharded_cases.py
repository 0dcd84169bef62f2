"""Scans that one process holds whole, or that two ranks hold in uneven parts."""

import math
import time
import warnings
from contextlib import contextmanager
from unittest import mock

import torch
import torch.distributed as dist

from torchpd import Problem, solve
from torchpd._backends import cpu
from torchpd._core.ranks import Ranks
from torchpd._engine.residuals import Residuals
from torchpd.functions import L1, L21, Box, Poisson, Proximable, Shifted, SquaredL2
from torchpd.layers import (
    GAFBALayer,
    LearnedPrimalDual,
    LearnedTV,
    PAPCLayer,
    TVLayer,
    _smooth_fit,
    choose_weight,
    make_consistent,
)
from torchpd.layers._measurements import Measurements
from torchpd.layers.noise import _levels
from torchpd.layers.tv import _selection
from torchpd.operators import (
    MRI,
    ConeBeam,
    Convolution,
    Gradient,
    LinearMap,
    Mask,
    Matrix,
    Radon,
    Sharded,
    Stack,
    _symbols,
    check_adjoint,
    with_estimated_norm,
)

RANKS = 2
# The second rank's views are interleaved with the first's, and it has one coil.
VIEWS = [0, 2, 4, 6, 7, 8], [1, 3, 5, 9]
COILS = [0, 1, 2, 4, 5], [3]


@contextmanager
def quickly():
    """Without kernels, which each rank would compile, and with few steps to find a metric."""
    with (
        mock.patch.object(cpu, "is_available", lambda: False),
        mock.patch.multiple(_symbols, FITTING_ROUNDS=2, CHEBYSHEV_DEGREE=4, FAILURE_PROBABILITY=1),
    ):
        yield


def rand(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype)


class Scan:
    """The parts of a scan for `rank`, or the whole for None. It keeps the tensors to differentiate.

    The gradient of a tensor in `split` is the sum over the ranks, since each uses a slice.
    """

    def __init__(self, rank):
        torch.manual_seed(0)
        self.rank, self.shared, self.split = rank, [], []
        self.x = rand(2, 1, 12, 12)

    def own(self, whole, axis, parts=VIEWS, learned=True):
        self.split += [whole.requires_grad_()] if learned else []
        return (
            whole if self.rank is None else whole.index_select(axis, torch.tensor(parts[self.rank]))
        )

    def common(self, value):
        self.shared.append(torch.as_tensor(value, dtype=torch.float64).requires_grad_())
        return self.shared[-1]

    def sharded(self, operator, **options):
        return operator if self.rank is None else Sharded(operator, **options)

    def layer(self, layer):
        layer = layer.double()
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter += 0.1 * torch.randn_like(parameter)
        self.shared += layer.parameters()
        return layer

    def ct(self, detectors=210, learned=False, **options):
        """With 210 detectors there are too many rays for a prox, but not on any one rank."""
        angles = (torch.arange(10) + rand(10) / 2) * (math.pi / 10)
        y = Radon(12, angles, detectors, spacing=17 / detectors)(self.x)
        centre = self.common(detectors / 2) if learned else None
        own = self.own(angles, 0, learned=learned)
        A = Radon(12, own, detectors, spacing=17 / detectors, centre=centre, **options)
        return self.own(y + rand(*y.shape), 2), self.sharded(A)

    def cone(self):
        self.x, angles = rand(1, 1, 4, 6, 6), torch.arange(10.0).double() * 0.6
        whole, own = (
            ConeBeam((4, 6, 6), views, (5, 9), source_distance=20.0)
            for views in (angles, self.own(angles, 0, learned=False))
        )
        return self.own(whole(self.x) + rand(1, 1, 10, 5, 9), 2), self.sharded(own)

    def mri(self, learned=False):
        coils, mask = rand(6, 12, 12, dtype=torch.cdouble), (rand(12) > 0.4).double()
        y = MRI(mask, coils)(self.x + 0j) + 0.1 * mask * rand(2, 6, 12, 12, dtype=torch.cdouble)
        A = MRI(self.common(mask) if learned else mask, self.own(coils, 0, COILS, learned))
        return self.own(y, 1, COILS), self.sharded(A, indices=COILS[self.rank or 0])

    def stack(self):
        """Of unrelated operators, whose outputs have different shapes."""
        parts = Mask(rand(2, 1, 12, 12)) @ Convolution(rand(3, 3)), Matrix(rand(5, 12))
        y = [K(self.x).requires_grad_() for K in parts]
        self.split += y
        if self.rank is None:
            return tuple(y), Stack(*parts)
        return y[self.rank], Sharded(parts[self.rank])


def tv(scanner=Scan.ct, geometry=None, **options):
    def case(scan):
        y, A = scanner(scan, **geometry or {})
        result = scan.layer(TVLayer(3, 0.2, **options)).solve(y, A)
        return result.x, result.residual, *torch.utils._pytree.tree_leaves(result.dual)

    return case


def instrument(data):
    def case(scan):
        y, A = scan.ct(20)
        maps = {"data_weight": scan.own((rand(2, 1, 10, 20) - 0.2).relu(), 2)}
        maps["background"] = scan.common(0.1 * rand(20))
        if data == "transmission":
            maps["white"] = scan.own(20 + rand(10, 1), 0)
        return (scan.layer(TVLayer(3, 0.2, data=data, bounds=(0, None)))(y, A, **maps),)

    return case


def learned(build, scanner):
    return lambda scan: (scan.layer(build())(*scanner(scan), noise=0.1),)


@torch.no_grad()
def noise(scan):
    """It depends on the order of the coils. One short fit shows that as well as three."""
    with mock.patch.object(_levels, "FITS", 1), mock.patch.object(_smooth_fit, "ITERATIONS", 2):
        return (_levels.noise_in_measurements(Measurements(*scan.mri(), None)),)


def masked(scan):
    y, A = scan.ct()
    A = Mask(scan.own(rand(10, 210), 0)) @ (2 * A)
    return (scan.layer(TVLayer(3, 0.2))(y, A),)


def least_squares(scan):
    y, A = scan.ct(20)
    f = SquaredL2(y, scan.own(rand(10, 1), 0), A)
    return Problem(f=f, h=L21(scan.common(0.5)), K=Gradient()), torch.zeros_like(scan.x)


def in_the_dual(scan):
    y, A = scan.ct(20)
    h = Poisson(y), L21(scan.common(0.2))
    return Problem(g=Box(0), h=h, K=(A, Gradient())), scan.x


def regression(scan):
    rows, y = scan.own(rand(10, 4), 0), scan.own(rand(2, 10), 1)
    return Problem(f=SquaredL2(0.3), h=Shifted(L1(), y), K=scan.sharded(Matrix(rows))), rand(2, 4)


def unrolled(build, problem):
    return lambda scan: (scan.layer(build())(*problem(scan)),)


def solved(problem, **options):
    def case(scan):
        result = solve(*problem(scan), **options)
        return result.x, result.status, result.iterations

    return case


def at_the_solution(scan):
    """One sample has a NaN on one rank."""
    y, A = scan.mri()
    spoilt = torch.zeros(2, 6, 1, 1)
    spoilt[1, 3] = math.nan
    y = y + scan.own(spoilt, 1, COILS, learned=False)
    problem = Problem(f=SquaredL2(y, operator=A), g=SquaredL2(weight=scan.common(3.0)))
    result = solve(problem, scan.x + 0j, tol=1e-3)
    return result.x, result.status, result.iterations


def on_unlike_machines(scan):
    """One rank finds its errors smaller than the others do."""
    verdict, factor = Residuals._verdict, 0.01 if scan.rank == 1 else 1.0
    with mock.patch.object(Residuals, "_verdict", lambda *a: [factor * v for v in verdict(*a)]):
        return solved(least_squares, tol=1e-2, backward="one-step")(scan)


def hooks(scan):
    y, A = scan.ct(source_distance=30.0)
    assert check_adjoint(A, scan.x) < 1e-12
    estimate = with_estimated_norm(A, scan.x).norm_bound(scan.x)
    bounds = A.norm_bound(scan.x), A.normal_symbol(scan.x), estimate
    return A.approximate_inverse(y), A.adjoint(A(scan.common(scan.x))), *bounds


def consistent(scan):
    y, A = scan.ct(20)
    with warnings.catch_warnings(action="ignore"):
        return (
            make_consistent(scan.x + 1, y, A, noise=scan.own(1 + rand(10, 1), 0, learned=False)),
        )


def chosen(scan):
    y, A = scan.ct(20)
    with mock.patch.multiple(_selection, MOST_FOLDS=1, STRIDES=(2.0,), MOST_STRIDES=0):
        return (choose_weight(y, A, TVLayer(2).double()),)


def known_to_one_rank(scan):
    """Only the first rank has met this geometry before, and kept its bounds."""
    if scan.rank == 0:
        Radon(12, torch.arange(10.0) / 3, 11).norm_bound(scan.x)
    angles = scan.own(torch.arange(10.0) / 3, 0, learned=False)
    return (scan.sharded(Radon(12, angles, 11)).norm_bound(scan.x),)


def transformed(scan):
    y, A = scan.ct(20)
    layer = TVLayer(2, None, metric="identity")

    def loss(weight):
        return layer(y.detach(), A, weight).square().sum()

    weights = torch.tensor([0.1, 0.3], dtype=torch.float64)
    return (torch.func.vmap(torch.func.grad(loss))(weights).detach(),)


CASES = {
    "ct": tv(geometry={"learned": True}),
    "ct by scalar steps": tv(metric="identity", backward="checkpoint"),
    "ct with a prox": tv(geometry={"detectors": 20}, metric="identity"),
    "ct by g-afba": tv(method="afba", tgv=2.0, backward="checkpoint"),
    "l1": tv(data="l1", metric="identity"),
    "poisson": tv(data="poisson"),
    "cone": tv(Scan.cone),
    "mri": tv(Scan.mri, {"learned": True}),
    "mri by scalar steps": tv(Scan.mri, metric="identity"),
    "stack": tv(Scan.stack),
    "masked": masked,
    **{f"weighted {data}": instrument(data) for data in ("l2", "l1", "poisson", "transmission")},
    "weight network": learned(lambda: LearnedTV(2, width=4), Scan.ct),
    "stages": learned(lambda: LearnedTV(2, width=4, stages=2), Scan.mri),
    "primal-dual": learned(
        lambda: LearnedPrimalDual(2, stages=2, width=4, consistent=False), Scan.ct
    ),
    "noise": noise,
    "consistent": consistent,
    "papc": unrolled(lambda: PAPCLayer(3), least_squares),
    "g-afba": unrolled(lambda: GAFBALayer(3, metric="identity"), in_the_dual),
    "solve": solved(in_the_dual, tol=0.3, max_iter=10, backward="unroll"),
    "regression": solved(regression, tol=1e-10),
    "implicit": at_the_solution,
    "unlike machines": on_unlike_machines,
    "hooks": hooks,
    "chosen weight": chosen,
    "known to one rank": known_to_one_rank,
    "transformed": transformed,
}


@quickly()
def outcome(name, rank):
    """The values and gradients that all ranks share, and the gradients to sum over them."""
    scan = Scan(rank)
    values = CASES[name](scan)
    inputs = [*scan.shared, *scan.split]
    terms = [v[v.isfinite()].abs().square().sum() for v in values if v.requires_grad]
    gradients = torch.autograd.grad(sum(terms), inputs, materialize_grads=True) if terms else []
    count = len(scan.shared)
    return [v.detach() for v in (*values, *gradients[:count])], list(gradients[count:])


def with_k(scan, K, h):
    y, A = scan.ct(20)
    return solve(Problem(h=h(y), K=K(A)), scan.x)


def unseeded(scan):
    y, A = scan.ct(20)
    torch.manual_seed(scan.rank)
    return scan.layer(LearnedTV(2, width=4))(y, A)


def other_steps(scan):
    layer = TVLayer(2)
    layer.steps.tau.data += scan.rank
    return layer(*scan.ct())


REFUSED = {
    "other networks": ("seed them alike", unseeded),
    "other steps": ("seed them alike", other_steps),
    "other scanners": (
        "differ in their angles alone",
        lambda scan: Sharded(Radon(12, 4, spacing=1.0 + scan.rank)).norm_bound(scan.x),
    ),
    "other batches": (
        "out of step",
        lambda scan: Sharded(Radon(12, 4, 9)).adjoint(rand(1 + scan.rank, 1, 4, 9)),
    ),
    "all of y": ("own measurements", lambda scan: TVLayer(2)(rand(2, 1, 10, 20), scan.ct(20)[1])),
    "indices": (
        "name each of 0 to 3 once",
        lambda scan: Sharded(Radon(12, 2), indices=[0, 1]).norm_bound(scan.x),
    ),
    "not last": (
        "only a Mask",
        lambda scan: with_k(scan, lambda A: Gradient() @ A, lambda y: L1()),
    ),
    "hidden": (
        "inside a LinearMap",
        lambda scan: with_k(scan, lambda A: LinearMap(lambda x: A(x)), SquaredL2),
    ),
    "closure": (
        "batch_fields",
        lambda scan: with_k(scan, lambda A: A, lambda y: Proximable(lambda v, step: v.minimum(y))),
    ),
    "wrapped scanner": ("Shard the scanner itself", lambda scan: Sharded(2 * Radon(12, 4))),
}


def attempt(function, *arguments):
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return function(*arguments)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def traffic(rank, metric):
    """The shapes that one more iteration sends."""
    scan, sent = Scan(rank), []
    for iterations in (2, 3):
        with mock.patch.object(Ranks, "summed", autospec=True, side_effect=Ranks.summed) as summed:
            TVLayer(iterations, metric=metric)(*scan.mri())
        sent.append([tuple(call.args[1].shape) for call in summed.call_args_list])
    return sent[1][len(sent[0]) :]


def lost(rank):
    """The second rank is silent until the first has given up on it, and then it ends."""
    silent, ended, start = dist.new_group(), dist.new_group(), time.monotonic()

    def reconstruct(group, timeout):
        A = Sharded(Radon(12, 4, 9), group, timeout=timeout)
        return attempt(TVLayer(2), rand(1, 1, 4, 9), A) if rank == 0 else None

    messages = [reconstruct(silent, 0.2)]
    dist.barrier()
    messages.append(reconstruct(ended, 120))
    return messages, time.monotonic() - start


@quickly()
def on_rank(rank):
    results = {name: attempt(outcome, name, rank) for name in CASES}
    results |= {name: str(attempt(call, Scan(rank))) for name, (_, call) in REFUSED.items()}
    results["traffic"] = attempt(lambda: [traffic(rank, metric) for metric in ("auto", "identity")])
    return results | {"lost": lost(rank)}
