"""Lets outside code read its saved tensors twice within an activation checkpoint."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from torchpd._core.tracing import _private, transformed

_HOOKS = _private(
    "torch._C._autograd:_top_saved_tensors_default_hooks",
    "some custom autograd functions fail in a checkpointed backward pass",
)


def rereading(function: Callable[[Any], Any], value: Any) -> Any:
    """`function(value)`. A checkpoint hands out each saved tensor once, and the backward passes of
    torchkbnufft ask for theirs several times."""
    if torch.compiler.is_compiling() or transformed() or not (hooks := _HOOKS and _HOOKS(False)):
        return function(value)
    pack, unpack = hooks
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: functools.cache(functools.partial(unpack, pack(tensor))), lambda read: read()
    ):
        return function(value)
