"""Where a command runs: its device, and the other ranks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist


def pick_device(name: str) -> torch.device:
    """`name`, or for "auto" the accelerator if there is one; each rank takes its own."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    try:
        device = accelerator or torch.device("cpu") if name == "auto" else torch.device(name)
    except RuntimeError:
        message = f"`device` must be auto, cpu, cuda, cuda:1 or the like, got {name!r}"
        raise ValueError(message) from None
    if device.type == "cpu":
        return device
    if accelerator is None or device.type != accelerator.type:
        raise ValueError(f"there is no {device.type} device on this machine")
    if "LOCAL_RANK" in os.environ:
        return torch.device(device.type, int(os.environ["LOCAL_RANK"]))
    return device


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks if `torchrun` started this process."""
    if "LOCAL_RANK" not in os.environ:
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group(dist.get_default_backend_for_device(device))
    try:
        yield
    finally:
        dist.destroy_process_group()
