"""Layers of fixed length on a GPU, called as usual and replayed from a CUDA graph, in float32.

At these sizes a call waits for Python, and a graph shows what the GPU itself needs. The peers are
captured too, except deepinv's TV denoiser, which reads a value back at each iteration.
"""

import functools
from collections.abc import Callable, Iterator

import deepinv
import plain_torch
import torch
from measure import seconds
from torch import Tensor

from torchpd.layers import LearnedPrimalDual, LearnedTV, TVLayer
from torchpd.operators import MRI, Convolution, Radon

Run = Callable[[], object]


def captured(run: Run) -> Run:
    graph = torch.cuda.CUDAGraph()
    run()
    with torch.cuda.graph(graph):
        run()
    return graph.replay


def training_step(model: Callable[[], Tensor]) -> Run:
    return lambda: model().abs().square().mean().backward()


def cases() -> Iterator[tuple[str, Run]]:
    x = torch.rand(8, 1, 128, 128)
    denoise = functools.partial(TVLayer(50), x)
    yield "TV denoising, 50 iterations", torch.no_grad()(denoise)
    yield "  a training step", training_step(denoise)

    blur = Convolution(kernel := torch.rand(15, 15) / 112)
    coils = torch.randn(8, 128, 128, dtype=torch.complex64)
    scanner = MRI(mask := torch.rand(128, 128) < 0.25, coils := coils / coils.norm(dim=0))
    for name, A, y, plain, given in (
        ("deblurring", blur, blur(x), plain_torch.deblur, [kernel]),
        ("MRI", scanner, scanner(x + 0j), plain_torch.mri, [mask, coils]),
    ):
        layer = TVLayer(20, 0.01, metric="identity")
        steps = torch.tensor([1.0, 0.06, 0.01]).log().requires_grad_()
        yield f"{name}, a training step", training_step(functools.partial(layer, y, A))
        yield "  plain torch", training_step(functools.partial(plain, y, *given, steps, 20))

    y = (rays := Radon(128, 30))(x)
    yield "CT in a metric, a training step", training_step(functools.partial(TVLayer(20), y, rays))
    model = functools.partial(LearnedPrimalDual(consistent=False), y, rays, noise=1.0)
    yield "LearnedPrimalDual, a training step", training_step(model)

    photograph = torch.rand(1, 3, 512, 512)
    camera, drunet = LearnedTV.pretrained("camera").cuda(), deepinv.models.DRUNet(pretrained=None)
    yield "the camera model, 512×512", torch.no_grad()(functools.partial(camera, photograph))
    level = torch.full((1,), 0.1)
    yield "  DRUNet", torch.no_grad()(functools.partial(drunet.cuda().eval(), photograph, level))


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.device("cuda"):
        runs = list(cases())
    for name, run in runs:
        called, replayed = seconds({"called": run, "replayed": captured(run)}, 3).values()
        print(
            f"{name} | {called * 1e3:.2f} ms called | {replayed * 1e3:.2f} ms replayed", flush=True
        )
