"""TV beside deepinv, scikit-image and plain torch, in float32.

python benchmarks/tv_speed.py [unrolled] [compiled] [scaling] [memory] [prox] [prox-backward]
    [deblur] [deblur-deepinv] [inpaint] [mri] [--device D]
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import deepinv
import plain_torch
import skimage.data
import torch
from measure import memory, parser_for, seconds
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from torchpd.layers import TVLayer, TVProx
from torchpd.operators import MRI, Convolution, Mask

SHAPES = [(8, 1, 128, 128), (1, 1, 481, 321)]
DEPTH = 20  # with an operator
Denoiser = Callable[[Tensor], Tensor]


def peer(y: Tensor, iterations: int = 50, weight: float = 0.1) -> Tensor:
    # A new object each time, since it would start from its last result.
    return deepinv.models.TVDenoiser(n_it_max=iterations, crit=0)(y, weight)


def forward(denoiser: Denoiser, y: Tensor) -> None:
    with torch.no_grad():
        denoiser(y)


def train_step(denoiser: Denoiser, y: Tensor) -> None:
    denoiser(y.detach().requires_grad_()).square().mean().backward()


def unrolled(device: torch.device, backends: tuple[str, ...] = ("auto", "eager")) -> None:
    denoisers: dict[str, Denoiser] = {"deepinv": peer}
    denoisers |= {k: TVLayer(50, backend=k).to(device) for k in backends}
    for shape in SHAPES:
        y = torch.rand(shape, device=device)
        for mode in (forward, train_step):
            times = seconds({k: functools.partial(mode, d, y) for k, d in denoisers.items()})
            cells = (
                f"{name} {t / y.numel() / 50 * 1e9:.2f} ns ({times['deepinv'] / t:.1f}×)"
                for name, t in times.items()
            )
            print(shape, mode.__name__, *cells, sep=" | ", flush=True)


def scaling(device: torch.device) -> None:
    layer = TVLayer(50).to(device)
    larger = [(80, 1, 128, 128), (8, 1, 405, 405), (1, 1, 1521, 1015)]
    images = {str(shape): torch.rand(shape, device=device) for shape in SHAPES + larger}
    for mode in (forward, train_step):
        times = seconds({name: functools.partial(mode, layer, y) for name, y in images.items()})
        cells = (f"{k} {t / images[k].numel() / 50 * 1e9:.2f} ns" for k, t in times.items())
        print("auto", mode.__name__, *cells, sep=" | ", flush=True)


def added_megabytes(name: str, iterations: int, device: torch.device) -> float:
    denoiser = TVLayer(iterations).to(device) if name == "auto" else lambda y: peer(y, iterations)
    train_step(denoiser, torch.rand(1, 1, 16, 16, device=device))
    y, before = torch.rand(SHAPES[0], device=device), memory("VmRSS")
    train_step(denoiser, y)
    if y.is_cpu:
        return memory("VmHWM") - before
    return (torch.accelerator.max_memory_allocated() - y.nbytes) / 1e6


def peak_memory(device: torch.device) -> None:
    for case in (("auto", 50), ("auto", 500), ("deepinv", 50)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(
                *case, f"{pool.submit(added_megabytes, *case, device).result():.0f} MB", sep=" | "
            )


def prox(device: torch.device) -> None:
    """The time to an RMS error of 1e-4, with each given the fewest iterations that reach it."""
    x = torch.tensor(skimage.data.camera()[::2, ::2] / 255).float()[None, None]
    y = x + 25 / 255 * torch.randn(x.shape)
    exact, array, y = TVProx(1e-8, 100_000)(y.double(), 0.075), y[0, 0].numpy(), y.to(device)
    solvers: dict[str, Callable[[int], Any]] = {
        "deepinv": lambda count: peer(y, count, 0.075),
        "scikit-image": lambda count: denoise_tv_chambolle(array, 0.075, 0, count),
        "TVProx": lambda count: TVProx(0, count).solve(y, 0.075).x,
    }

    def error(x: Any) -> float:
        return (torch.as_tensor(x).cpu() - exact).square().mean().sqrt().item()

    runs = {"TVProx(tol=1e-4)": lambda: TVProx(1e-4)(y, 0.075)}
    for name, solver in solvers.items():
        low, high = 0, 64
        while error(solver(high)) > 1e-4:
            low, high = high, 2 * high
        while high - low > high / 25:
            middle = (low + high) // 2
            low, high = (middle, high) if error(solver(middle)) > 1e-4 else (low, middle)
        runs[f"{name}, {high} iterations"] = functools.partial(solver, high)
    times = seconds(runs, 3)
    slowest = next(t for name, t in times.items() if "deepinv" in name)
    for name, t in times.items():
        print(
            name,
            f"{t * 1e3:.1f} ms",
            f"{slowest / t:.1f}×",
            f"error {error(runs[name]()):.1e}",
            sep=" | ",
        )


def prox_backward(device: torch.device) -> None:
    """What the implicit gradient of `TVProx` costs beside its solve, at weight 0.1."""
    for backend, side in itertools.product(("eager", "auto"), (48, 128)):
        x = torch.tensor(skimage.data.camera()[100:, 200:][:side, :side] / 255).float()
        y = (x + 0.1 * torch.randn(1, 1, side, side)).to(device).requires_grad_()
        solve = functools.partial(TVProx(backend=backend), y, 0.1)
        loss = squared_error(solve(), x.to(device))
        back = functools.partial(loss.backward, retain_graph=True)
        there, back = seconds({"forward": solve, "backward": back}, 3).values()
        print(backend, f"{side}×{side}", f"{there * 1e3:.0f} ms", f"{back / there:.2f}×", sep=" | ")


def squared_error(found: Tensor, x: Tensor) -> Tensor:
    error = found - x
    return (torch.view_as_real(error) if x.is_complex() else error).square().mean()


def training_steps(
    x: Tensor, y: Tensor, operator: Any, plain: Callable[[Tensor, int], Tensor], **peers: Any
) -> None:
    """The time of a training step, beside the `plain` PDHG of `(parameters, iterations)`."""
    parameters = x.real.new_tensor([1.0, 0.06, 0.01]).log().requires_grad_()
    models = {"plain torch": lambda: plain(parameters, DEPTH), **peers}
    same = "pdhg" if operator.has_resolvent() else "condat-vu"
    for name, options in (
        ("default", {}),
        (same, {"method": same}),
        ("eager", {"backend": "eager"}),
    ):
        layer = TVLayer(DEPTH, 0.01, metric="identity", **options).to(x.device)
        models[f"TVLayer, {name}"] = functools.partial(layer, y, operator)
    times = seconds({k: lambda m=m: squared_error(m(), x).backward() for k, m in models.items()})
    for name, t in times.items():
        ratio = f"{times['plain torch'] / t:.2f}×"
        print(type(operator).__name__, name, f"{t * 1e3:.1f} ms", ratio, sep=" | ", flush=True)


def deblur(device: torch.device, with_deepinv: bool = False) -> None:
    """A training step on one problem: PDHG with the exact data prox, and TV through its dual."""
    x, kernel = torch.rand(SHAPES[0], device=device), torch.rand(15, 15, device=device)
    kernel /= kernel.sum()
    y = (blur := Convolution(kernel))(x)
    peers = deepinv_deblurring(y, kernel) if with_deepinv else {}
    training_steps(x, y, blur, functools.partial(plain_torch.deblur, y, kernel), **peers)


def deepinv_deblurring(y: Tensor, kernel: Tensor) -> dict[str, Callable[[], Tensor]]:
    physics = deepinv.physics.BlurFFT(y.shape[1:], kernel[None, None], device=y.device)
    tv = deepinv.models.TVDenoiser

    def start(y: Tensor, physics: Any) -> Any:
        x0 = physics.A_adjoint(y)
        return {"est": (x0, x0, torch.zeros_like(tv.nabla(x0)))}

    shared = {"data_fidelity": deepinv.optim.L2(), "lambda_reg": 0.01, "max_iter": DEPTH}
    shared |= {"unfold": True, "trainable_params": ["lambda", "stepsize", "stepsize_dual"]}
    direct = deepinv.optim.PDCP(
        tv.nabla,
        tv.nabla_adjoint,
        prior=deepinv.optim.L12Prior(),
        stepsize_dual=0.12,
        g_first=True,
        custom_init=start,
        **shared,
    )
    nested = deepinv.optim.PDCP(prior=deepinv.optim.TVPrior(0, 5), custom_init=None, **shared)
    peers = {"deepinv, by hand": direct, "deepinv with TVPrior (5 inner iterations)": nested}
    return {name: functools.partial(m.to(y.device), y, physics) for name, m in peers.items()}


def inpaint(device: torch.device) -> None:
    x, mask = torch.rand(SHAPES[0], device=device), torch.rand(SHAPES[0][2:], device=device).round()
    training_steps(x, mask * x, Mask(mask), functools.partial(plain_torch.inpaint, mask * x, mask))


def mri(device: torch.device) -> None:
    """Eight coils, and a quarter of k-space."""
    x = torch.rand(SHAPES[0], dtype=torch.complex64, device=device)
    coils = torch.randn(8, *x.shape[2:], dtype=x.dtype, device=device)
    mask, coils = torch.rand(x.shape[2:], device=device) < 0.25, coils / coils.norm(dim=0)
    y = (scanner := MRI(mask, coils))(x)
    training_steps(x, y, scanner, functools.partial(plain_torch.mri, y, mask, coils))


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = {
        "unrolled": unrolled,
        "compiled": functools.partial(unrolled, backends=("compile",)),
        "scaling": scaling,
        "memory": peak_memory,
        "prox": prox,
        "prox-backward": prox_backward,
        "deblur": deblur,
        "deblur-deepinv": functools.partial(deblur, with_deepinv=True),
        "inpaint": inpaint,
        "mri": mri,
    }
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; the parts are {', '.join(parts)}")
    for part in arguments.parts or parts:
        parts[part](arguments.device)
