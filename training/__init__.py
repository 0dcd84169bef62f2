"""Image files and quality measures. Training itself is the `torchpd` command."""

from torchpd.training._images import read_image, write_image
from torchpd.training._metrics import psnr, ssim

__all__ = ["psnr", "read_image", "ssim", "write_image"]
