"""What PyTorch is doing around a call. The uses of its private interfaces are all here."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake


def transformed() -> bool:
    """Whether a `torch.func` transform is active."""
    return bool(torch._C._are_functorch_transforms_active())


def vmapped() -> bool:
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in levels)


def forward_mode() -> bool:
    return bool(torch.autograd.forward_ad._current_level >= 0)


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values of `x`."""
    return not (torch.compiler.is_compiling() or x.is_meta or is_fake(x) or vmapped())


def plain(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor, which nothing traces or transforms."""
    return readable(x) and not transformed() and not forward_mode()


def cheap_to_read(x: Tensor) -> bool:
    """Whether a look at the values of `x` may save work: it would stall a GPU."""
    return x.is_cpu and plain(x)


def capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, which forbids reading values."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def compiled_graph() -> bool:
    """Whether `torch.compile`, and not `torch.export`, is tracing the call with no transform."""
    if not torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
        return False
    return not transformed()


def without_autocast(x: Any) -> AbstractContextManager[Any]:
    """Turn autocast off on the device of `x`, a tensor or a tuple of them."""
    x = x[0] if isinstance(x, tuple | list) and x else x
    if (
        isinstance(x, Tensor)
        and x.device.type != "meta"
        and torch.is_autocast_enabled(x.device.type)
    ):
        return torch.autocast(x.device.type, enabled=False)
    return nullcontext()


@contextmanager
def many_compilations() -> Iterator[None]:
    """One compiled step serves every kind of problem, which is more than the default allows."""
    from torch._functorch import config

    # Donated buffers would forbid a second backward pass through the same graph.
    reusable = config.patch(donated_buffer=False)
    with torch._dynamo.config.patch(recompile_limit=256), reusable, warnings.catch_warnings():
        # PyTorch raises this itself while tracing, and hides it unless warnings are errors.
        warnings.filterwarnings("ignore", "The .grad attribute of a Tensor that is not a leaf")
        yield


def allow_second_backward(output: Tensor) -> None:
    """Record that the graph behind `output` donates no buffers, which PyTorch leaves unknown."""
    graph = getattr(getattr(output.grad_fn, "_forward_cls", None), "metadata", None)
    if graph is not None and getattr(graph, "bw_donated_idxs", ()) is None:
        graph.bw_donated_idxs = []


def untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` outside any graph that `torch.compile` is building."""
    if torch.compiler.is_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments)
