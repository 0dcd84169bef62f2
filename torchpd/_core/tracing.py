"""What PyTorch is doing around a call. The uses of its private interfaces are all here."""

import pkgutil
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

Marked = TypeVar("Marked", bound=Callable[..., Any])


def _private(path: str, consequence: str) -> Any:
    """PyTorch's `module:attribute`, or None and a warning if this release has none."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        message = f"this PyTorch has no {path.replace(':', '.')}, so {consequence}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


_SLOW = "torchpd uses plain torch operations in place of its kernels"
_IS_FAKE = _private("torch._subclasses.fake_tensor:is_fake", "torchpd may fail on fake tensors")
_IS_TRANSFORMED = _private("torch._C:_are_functorch_transforms_active", _SLOW)
_IS_BATCHED = _private("torch._C._functorch:is_legacy_batchedtensor", _SLOW)
_KNOWS_DUALS = _private("torch.autograd.forward_ad:_current_level", _SLOW) is not None
_TRANSFORMS = _private("torch._C._functorch:get_interpreter_stack", "torchpd may fail under vmap")
_ASSERT = _private("torch:_assert_async", "a CUDA graph checks no values")
_HOOKS = _private(
    "torch._C._autograd:_top_saved_tensors_default_hooks", "Smooth fails inside a checkpoint"
)


def transformed() -> bool:
    """Whether a `torch.func` transform may be active."""
    return _IS_TRANSFORMED is None or bool(_IS_TRANSFORMED())


def vmapped() -> bool:
    levels = _TRANSFORMS() if _TRANSFORMS is not None else None
    return any(level.key().name == "Vmap" for level in levels or ())


def forward_mode() -> bool:
    return not _KNOWS_DUALS or bool(torch.autograd.forward_ad._current_level >= 0)


def has_saved_tensor_hooks() -> bool:
    """Whether an activation checkpoint, or its like, handles what autograd saves."""
    return not torch.compiler.is_compiling() and bool(_HOOKS and _HOOKS(False))


def outside_checkpoints() -> AbstractContextManager[None]:
    """Keeps what autograd saves inside from an activation checkpoint, which would drop it."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def assert_on_device(holds: Tensor, message: str) -> None:
    """Have the device stop with `message` unless `holds`."""
    if _ASSERT is not None:
        _ASSERT(holds, message)


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values of `x`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or x.is_meta:
        return False
    if type(x) is Tensor and not transformed():
        return True  # only a subclass or a transform's wrapper can be fake, and asking is slow
    return not vmapped() and (_IS_FAKE is None or not _IS_FAKE(x))


def plain(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor, which nothing traces or transforms."""
    if not readable(x) or transformed() or forward_mode():
        return False
    return _IS_BATCHED is not None and not _IS_BATCHED(x)  # by `is_grads_batched`


def cheap_to_read(x: Tensor) -> bool:
    """Whether a look at the values of `x` may save work: it would stall a GPU."""
    return x.is_cpu and plain(x)


def constant_in_graphs(function: Marked) -> Marked:
    """`torch.compiler.assume_constant_result`, without the second that its import takes."""
    function.__dict__["_dynamo_marked_constant"] = True
    return function


@constant_in_graphs  # before torch 2.14, the compiler takes `is_exporting()` for true
def exporting() -> bool:
    """Whether the call is being recorded to run without Python."""
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())


def refuse_export() -> None:
    """For a solve whose length depends on the data."""
    if exporting():
        raise RuntimeError(
            "a solve to a tolerance cannot be exported, since its length depends on the data; "
            "export a layer of fixed length, such as TVLayer or an UnrolledLayer without tol"
        )


def exportable(derivative: Callable[[Any], Any], x: Any) -> Any:
    """`derivative(x)`, for a function that calls `torch.func.grad` or `vjp`.

    `torch.export` would silently record what those save as constants without values. So the
    function is first traced on its own, down to plain operations.
    """
    if not (torch.compiler.is_compiling() and exporting()):
        return derivative(x)
    if torch.compiler.is_dynamo_compiling():
        raise RuntimeError("export a gradient or an adjoint from autograd with strict=False")
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

    with disable_proxy_modes_tracing(), torch._C.DisableTorchFunction():
        operations = make_fx(derivative)(x)
    return operations(x)


def surely(condition: Any) -> bool:
    """A condition on sizes, and False for a symbolic size, which asking would restrict."""
    return not isinstance(condition, torch.SymBool) and bool(condition)


def takes_custom_operators(x: Tensor) -> bool:
    """Whether an operator with a hand-written backward pass may take `x`.

    `torch.compile` keeps one whole, but `torch.func` and `torch.export` cannot.
    """
    if torch.compiler.is_dynamo_compiling():
        return not (torch.compiler.is_exporting() or transformed())
    return plain(x)


def without_autocast(x: Any) -> AbstractContextManager[Any]:
    """Turn autocast off on the device of `x`, a tensor or a tuple of them."""
    x = x[0] if isinstance(x, tuple | list) and x else x
    if (
        isinstance(x, Tensor)
        and x.device.type != "meta"
        and torch.is_autocast_enabled(x.device.type)
    ):
        if torch.compiler.is_compiling():
            return torch.autocast(x.device.type, enabled=False)
        return _suspending_autocast(x.device.type)
    return nullcontext()


_suspended = threading.local()


@contextmanager
def _suspending_autocast(device: str) -> Iterator[None]:
    earlier, _suspended.dtype = getattr(_suspended, "dtype", None), torch.get_autocast_dtype(device)
    try:
        with torch.autocast(device, enabled=False):
            yield
    finally:
        _suspended.dtype = earlier


def suspended_autocast() -> torch.dtype | None:
    """The dtype of the autocast that `without_autocast` has turned off, if any."""
    return None if torch.compiler.is_compiling() else getattr(_suspended, "dtype", None)


@contextmanager
def many_compilations() -> Iterator[None]:
    """One compiled step serves every kind of problem, which is more than the default allows."""
    # Donated buffers would forbid a second backward pass through the same graph.
    settings = ("_functorch", "donated_buffer", False), ("_dynamo", "recompile_limit", 256)
    with ExitStack() as stack, warnings.catch_warnings():
        for part, name, value in settings:
            config = f"torch.{part}.config"
            if _private(f"{config}:{name}", "its compiler keeps its default") is not None:
                stack.enter_context(pkgutil.resolve_name(config).patch(**{name: value}))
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
        if torch.compiler.is_dynamo_compiling():
            refuse_export()  # a strict export cannot leave its graph
        function = torch.compiler.disable(function)
    return function(*arguments)
