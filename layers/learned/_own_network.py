"""The contract of a user's own weight network."""

import inspect

from torch import Tensor, nn

from torchpd._core.batch import finite_part
from torchpd.layers.learned._weight_net import WeightNet

LARGEST_WEIGHT = 1e6  # tuned, in units of the noise: far less flattens an image already


def weight_maps(
    network: nn.Module, count: int, image: Tensor, responses: Tensor, noise: Tensor, legacy: bool
) -> Tensor:
    """`count` maps `(B, count, *space)`, finite and not negative whatever `network` gives.

    It gets as many of the arguments as it takes. Only those of the first releases take `legacy`.
    """
    if isinstance(network, WeightNet):
        return network(image, responses, noise, legacy)
    dtype = next((p.dtype for p in network.parameters() if p.is_floating_point()), image.dtype)
    arguments = *(value.to(dtype) for value in (image, responses.abs(), noise)), legacy
    maps = network(*arguments[: _positional_arguments(network)])
    wanted = image.shape[0], count, *image.shape[2:]
    came = tuple(maps.shape) if isinstance(maps, Tensor) else type(maps).__name__
    if came not in (wanted, (wanted[0], 1, *wanted[2:])):
        raise ValueError(f"network must return maps of shape {wanted}, or one of them; got {came}")
    return finite_part(maps.to(image.dtype)).abs().clamp(max=LARGEST_WEIGHT).expand(wanted)


def _positional_arguments(network: nn.Module) -> int | None:
    """How many its `forward` requires, or None for any number."""
    parameters = inspect.signature(network.forward).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    return max(1, sum(p.kind < p.VAR_POSITIONAL and p.default is p.empty for p in parameters))
