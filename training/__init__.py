"""Image files and quality measures. Training itself is the `torchpd` command."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpd.training._images import read_image, write_image
    from torchpd.training._metrics import psnr, ssim

__all__ = ["psnr", "read_image", "ssim", "write_image"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command can report a missing extra in one line.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "_images" if name.endswith("image") else "_metrics"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
