"""A device "sim" for tests and benchmarks: real values, held on the CPU, under a GPU's rules.

It refuses to mix with CPU tensors, and counts reads and uploads, which a graph's capture forbids.
It can lack double precision as Apple's MPS does, and round the inputs of convolutions to TF32 as
cuDNN does. Its matrix products follow CUDA's setting for TF32. It refuses what some GPU gets wrong.
Importing this registers it for the whole process.
"""

import contextlib
import dataclasses

import torch
from torch._prims_common import suggest_memory_format
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.sim.is_current_stream_capturing = lambda: rules.capturing
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_overwrite_module_params_on_conversion(True)

DEVICE = torch.device("sim", 0)
# Operations whose result, or whose check for errors, the host must wait for.
WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "_unique2"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "cholesky_inverse"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


@dataclasses.dataclass
class Rules:
    float64: bool = True
    tf32: bool = False
    capturing: bool = False
    reads: list = dataclasses.field(default_factory=list)
    uploads: list = dataclasses.field(default_factory=list)


rules = Rules()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if not rules.float64 and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on a device is no array")
        return self.detach().cpu().numpy(force=True)


def _dispatch(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    tensors = [t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    ours = [t for t in tensors if isinstance(t, OnDevice)]
    stays = torch.device(kwargs["device"]).type == "sim" if kwargs.get("device") else bool(ours)
    stays = isinstance(args[0], OnDevice) if name == "copy_" else stays
    if not (ours or stays):
        return operation(*args, **kwargs)
    indexes = name.strip("_").startswith(("index_put", "index")) and isinstance(
        args[1], list | tuple
    )
    strangers = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
    if ours and name != "copy_" and any(t.is_floating_point() or not indexes for t in strangers):
        raise RuntimeError(f"{operation} mixes the device with the CPU")
    if kwargs.get("generator") is not None or any(t.layout != torch.strided for t in tensors):
        raise RuntimeError(f"{operation}: this device has no generator and no sparse layout")
    by_mask = indexes and any(i is not None and i.dtype == torch.bool for i in args[1])
    if name in WAITING or by_mask or not stays:
        _transfer(rules.reads, name)
    elif strangers or (name in ("_to_copy", "copy_") and len(ours) < len(tensors)):
        _transfer(rules.uploads, name)
    if name == "_assert_async" and not rules.capturing:
        raise NotImplementedError("MPS may lack assertions, and one kills a CUDA context")
    is_tracked_pooling = name == "avg_pool2d" and args[0].requires_grad
    if is_tracked_pooling and suggest_memory_format(args[0]) == torch.channels_last:
        raise RuntimeError("CUDA and MPS get the gradient of channels-last pooling wrong")

    held, options = pytree.tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
    options = options | ({"device": "cpu"} if kwargs.get("device") else {})
    if rules.tf32 and name == "convolution":
        held = (*(_ten_bits(t) for t in held[:2]), *held[2:])
    if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        held = (*held[:-2], *(_ten_bits(t) for t in held[-2:]))
    result = operation(*held, **options)
    if not stays:
        return result
    changed = {id(t.held): t for t in ours} if operation._schema.is_mutable else {}
    result = pytree.tree_map_only(
        torch.Tensor, lambda t: changed[id(t)] if id(t) in changed else OnDevice(t), result
    )
    if operation.is_view or torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def _transfer(log, name):
    if rules.capturing:
        raise RuntimeError(f"{name} moves values between the host and the device during a capture")
    log.append(name)


def _ten_bits(x):
    if x.dtype == torch.complex64:
        return torch.complex(_ten_bits(x.real), _ten_bits(x.imag.resolve_neg()))
    if x.dtype != torch.float32:
        return x
    return (x.contiguous().view(torch.int32) + 0x1000 & ~0x1FFF).view(torch.float32)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


@contextlib.contextmanager
def running(float64=True, tf32=False):
    """Tensors can be made on the device inside. It gives the list of reads from it."""
    rules.float64, rules.tf32, rules.reads, rules.uploads = float64, tf32, [], []
    with _Factories():
        yield rules.reads


@contextlib.contextmanager
def capturing():
    """As inside `torch.cuda.graph`, a read or an upload is an error. In a backward pass PyTorch
    then aborts the process."""
    rules.capturing = True
    try:
        yield
    finally:
        rules.capturing = False


def _copied(source, target, non_blocking=False):
    if not isinstance(source, OnDevice):
        _transfer(rules.uploads, "_copy_from")
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


# `torch.tensor(..., device=)` goes round the mode.
_library = torch.library.Library("aten", "IMPL")
for _name, _make in {
    "empty.memory_format": lambda size, dtype=None, **_: OnDevice(torch.empty(size, dtype=dtype)),
    "empty_strided": lambda *shape, dtype=None, **_: OnDevice(
        torch.empty_strided(*shape, dtype=dtype)
    ),
    "_copy_from": _copied,
}.items():
    _library.impl(_name, _make, "PrivateUse1")
