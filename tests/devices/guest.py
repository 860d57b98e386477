"""A simulated device called `guest`, which computes on the CPU but is as strict as a GPU.

It refuses operations that mix devices, as CUDA does, and float64, as MPS does. `WAITS` records each
operation that would make the host wait for a GPU. Importing this module changes PyTorch for the
whole process.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from lic_zoo._utils import devices

devices.ASYNCHRONOUS.add("guest")
backend_registration._setup_privateuseone_for_python_backend("guest")
torch.guest.get_amp_supported_dtype = lambda: [torch.bfloat16]

DEVICE = torch.device("guest", 0)
WAITS = []

aten = torch.ops.aten
_TRANSFERS = (aten.copy_, aten._to_copy)
_TAKE_HOST_INDEXES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READ_VALUES = (aten.nonzero, aten._local_scalar_dense, aten.masked_select, aten.equal)


class Remote(torch.Tensor):
    """A tensor on the simulated device. The CPU tensor `host` stores its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype == torch.float64:
            raise TypeError("The guest has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, host.shape, **layout, dtype=host.dtype, device=DEVICE
        )
        remote.host = host
        return remote

    def __repr__(self):
        return f"Remote({self.host!r})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _dispatch(operation, arguments, options or {})


def _refuse_mixed_devices(operation, tensors):
    on_cpu = [t for t in tensors if t.ndim and not isinstance(t, Remote)]
    if operation.overloadpacket in _TAKE_HOST_INDEXES and isinstance(tensors[0], Remote):
        on_cpu = [t for t in on_cpu if t.is_floating_point()]
    if on_cpu and operation.overloadpacket not in _TRANSFERS:
        raise RuntimeError(f"{operation} got tensors on the guest and on the CPU.")


def _waits(operation, arguments, options, is_transfer):
    if operation.overloadpacket in _TAKE_HOST_INDEXES:
        return any(t.dtype == torch.bool for t in pytree.tree_leaves(arguments[1]) if t is not None)
    blocking = is_transfer and not options.get("non_blocking")
    return blocking or operation.overloadpacket in _READ_VALUES


def _on_the_host(operation, arguments, options):
    arguments, options = pytree.tree_map_only(Remote, lambda t: t.host, (arguments, options))
    if options.get("device") is not None:
        options["device"] = "cpu"
    if operation is aten.convolution_overrideable.default:
        return aten.convolution(*arguments)
    if operation is aten.convolution_backward_overrideable.default:
        gradient, x, weight, *rest = arguments
        return aten.convolution_backward(gradient, x, weight, [gradient.shape[1]], *rest)
    return operation(*arguments, **options)


def _dispatch(operation, arguments, options):
    tensors = [t for t in pytree.tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)]
    starts_on_guest = any(isinstance(t, Remote) for t in tensors)
    target = options.get("device")
    ends_on_guest = starts_on_guest if target is None else target.type == DEVICE.type
    if not starts_on_guest and not ends_on_guest:
        return operation(*arguments, **options)
    if starts_on_guest:
        _refuse_mixed_devices(operation, tensors)
    is_transfer = operation is aten._to_copy.default and starts_on_guest != ends_on_guest
    if _waits(operation, arguments, options, is_transfer):
        WAITS.append(str(operation))
    written = {id(getattr(t, "host", t)): t for t in tensors if operation._schema.is_mutable}

    def placed(result):
        if id(result) in written:
            return written[id(result)]
        return Remote(result) if ends_on_guest else result

    return pytree.tree_map_only(torch.Tensor, placed, _on_the_host(operation, arguments, options))


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return _dispatch(operation, arguments, options or {})


class _FromLists(TorchFunctionMode):
    """Move tensors that are built from Python lists, which bypass the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], Remote):
            return torch.tensor(arguments[1], dtype=arguments[0].dtype, device="cpu").to(DEVICE)
        if function is torch.tensor and DEVICE.type in str(options.get("device")):
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        return function(*arguments, **options)


@contextlib.contextmanager
def present():
    with _FromLists(), _Factories():
        yield
