"""The picture of a finished run."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchpd._core.files import atomically
from torchpd.layers.learned._base import Model
from torchpd.training._metrics import psnr
from torchpd.training._restore.scoring import Case, plain_estimate, visible


@torch.no_grad()
def draw(path: Path, model: Model, case: Case) -> None:
    """Input, result, truth, mean weight, and the learned steps inside their region."""
    figure = Figure(figsize=(16, 3.5), layout="constrained")
    *panels, weights, region = figure.subplots(1, 5)
    truth, result = visible(case.truth), visible(model(case.y, case.operator)).clamp(0, 1)
    images = {"input": visible(plain_estimate(case)), "result": result, "truth": truth}
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        _show(axes, image[0].clamp(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(name if image is truth else f"{name}, {psnr(image, truth).item():.2f} dB")
    mean = model.weights(case.y, case.operator)[0].flatten(0, -3).mean(0, keepdim=True)
    _show(weights, mean, cmap="magma")
    weights.set_title("weight map")
    figure.colorbar(weights.images[0], ax=weights, shrink=0.8)
    _draw_region(region, model, case)
    with atomically(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _show(axes: Axes, image: Tensor, **style: Any) -> None:
    axes.imshow(image.permute(1, 2, 0).squeeze(2).numpy(force=True), **style)
    axes.set_axis_off()


def _draw_region(axes: Axes, model: Model, case: Case) -> None:
    """`τσL` for each iteration, under the bound that its other steps give."""
    plan = model._plan(case.y, case.operator)
    method, problem, schedule = plan.method, plan.problem, plan.schedule
    schedule += schedule[-1:] * (model.iterations - len(schedule))
    used = [(steps["tau"] * steps["sigma"] * problem.L).item() for steps in schedule]
    bound = [method.limit(steps, steps["tau"] * problem.Lf / 2).item() for steps in schedule]
    iterations = range(1, len(schedule) + 1)
    axes.fill_between(iterations, bound, color="tab:green", alpha=0.2, label="proven region")
    axes.plot(iterations, bound, color="tab:green")
    axes.plot(iterations, used, "o", color="black", markersize=4, label="learned τσ‖K‖²")
    axes.set(title=f"steps of {method.name}", xlabel="iteration", ylim=(0, 1.5))
    axes.legend(loc="lower right")
