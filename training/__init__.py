"""Image files, quality measures, and training on any dataset. `torchpd` is the command."""

# Each of these imports only from those before it: _io, _tasks, _options, _data, _fit and _restore,
# and then _cli.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpd.training._fit.train import train
    from torchpd.training._io.images import read_image, write_image
    from torchpd.training._metrics import psnr, ssim

__all__ = ["psnr", "read_image", "ssim", "train", "write_image"]
_MODULES = {"psnr": "_metrics", "ssim": "_metrics", "train": "_fit.train"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command can report a missing extra in one line.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, '_io.images')}"), name)
