"""Image files and quality measures. Training itself is the `torchpd` command."""

try:
    from torchpd.training._images import read_image, write_image
    from torchpd.training._metrics import psnr, ssim
except ModuleNotFoundError as error:
    message = f"{error.name} is missing; install torchpd with its extra 'train'"
    raise ModuleNotFoundError(message, name=error.name) from None

__all__ = ["psnr", "read_image", "ssim", "write_image"]
