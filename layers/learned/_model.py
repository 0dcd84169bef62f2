"""Reconstruction with a convex problem that a network states."""

import dataclasses
from collections.abc import Sequence
from importlib import resources
from typing import Any, Self

from torch import nn

from torchpd._core.checks import check_choice
from torchpd._engine.preconditioning import METRICS
from torchpd.layers import _legacy
from torchpd.layers.learned import _checkpoint
from torchpd.layers.learned._base import Model, setting
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned.kinds import KINDS, Kind

PRETRAINED = ("camera", "restore-gray", "restore-color", "denoise-gray", "denoise-color")


class LearnedTV(Model):
    """Image reconstruction by a convex problem whose weights a network predicts.

    By default the network predicts `w` once, from `y`, and the layer minimises

        ½‖operator(x) − y‖² + Σ w·|∇x|.

    With `filter_size`, learned filters replace the differences `∇`. With `stages`, the network sees
    only the current image, so one model serves any operator. Its last prediction gives `w` and an
    anchor image `z`, and the layer minimises

        α/2·‖operator(x) − y‖² + ½‖x − z‖² + Σ w·|∇x|.

    Either problem is convex and fixed, so more iterations converge to its minimiser.

    Args:
        iterations: How many steps solve the convex problem.
        channels: The channels of an image. With 1, each channel of any image is taken on its own.
        width: The channels of the network's first level.
        filter_size: The odd side of `channels·(filter_size² − 1)` learned filters, or None for TV.
        isotropic: Whether all directions in space share one weight map and one norm.
        smoothing: With an operator, the start is a few conjugate-gradient steps on
            `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`. CT starts from filtered back-projection instead.
        backend: As in `TVLayer`.
        backward: As in `TVLayer`.
        dimensions: 2 for images `(B, C, H, W)`, or 3 for volumes `(B, C, D, H, W)`.
        time: Whether images are frames `(B, C, T, H, W)`. Time gets a weight map of its own.
        spacing: The size of a pixel along each axis, as in `TVLayer`.
        stages: How many times the prior is predicted again from the current image.
        views: Over how many orientations of the image, 1 to 8, the last prediction is averaged.
            It can be changed later, as `model.views = 1`.
        blind: Whether a staged model denoises noise of any spectrum. It then takes the level as a
            hint only.
        gated: With False, a staged model has half the parameters. It is then twice as fast, and
            less accurate.
        metric: As in `TVLayer`.
        network: Your own weight network, for a model without stages. `network(image)`, or
            `network(image, responses, noise)`, gets the first estimate `(B, channels, *space)`,
            the sizes `(B, R, *space)` of its differences or filter responses, and the noise `(B,)`
            in its units. It returns `w` as multiples of the noise: one map `(B, 1, *space)`, or
            one for each response (with `isotropic`, for each norm). Their signs are dropped.

    Example:
        >>> model = LearnedTV.pretrained("restore-gray")
        >>> y = 0.5 + 0.1 * torch.randn(1, 1, 32, 32)
        >>> bool(model(y, noise=0.1).std() < 0.02)
        True
    """

    _stored_as = "LearnedTV"
    _arguments = tuple(f.name for f in dataclasses.fields(Settings) if f.name != "consistent")
    smoothing = setting("smoothing", may_change=True)
    views, blind = setting("views", may_change=True), setting("blind", may_change=True)

    def __init__(
        self,
        iterations: int = 20,
        *,
        channels: int = 1,
        width: int = 24,
        filter_size: int | None = None,
        isotropic: bool = False,
        smoothing: float = 0.01,
        backend: str = "auto",
        backward: str = "unroll",
        dimensions: int = 2,
        time: bool = False,
        spacing: Sequence[float] | None = None,
        stages: int | None = None,
        views: int = 1,
        blind: bool = False,
        gated: bool = True,
        metric: str = "auto",
        network: nn.Module | None = None,
    ) -> None:
        arguments = locals()
        settings = Settings(**{name: arguments[name] for name in self._arguments})
        super().__init__(settings, backend, backward)
        if network is not None:
            if stages is not None:
                raise ValueError("network is for a model without stages")
            self.network = _checkpoint.checked_network(network)
        check_choice("metric", metric, METRICS)
        if metric == "identity":  # a checkpoint tells this by its parameters, not by its settings
            self.solver.steps.set_metric(False)

    @classmethod
    def pretrained(cls, name: str, **options: str) -> Self:
        """A shipped model.

        Args:
            name: "camera" denoises photographs and micrographs without a level. "restore-gray" and
                "restore-color" take any operator, or none. "denoise-gray" and "denoise-color" are
                the first release's, for white noise from 5/255 to 50/255.
            **options: `backend` and `backward`.
        """
        check_choice("name", name, PRETRAINED)
        weights = resources.files("torchpd.layers") / "weights" / f"{name}.pt"
        with resources.as_file(weights) as path:
            model = cls.load(path, **options).float()  # some are stored in half precision
        model._only_denoises = None if name.startswith("restore") else name
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:
            state["_settings"] = Settings(**_legacy.settings_of_pickle(state))
        super().__setstate__(state)

    @property
    def _kind(self) -> Kind:
        claiming = [kind for kind in KINDS if kind.claims(self._settings)]
        return claiming[0](self, self._settings)
