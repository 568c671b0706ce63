"""A device that is not the CPU, for machines that have none.

Its tensors wrap CPU tensors. It refuses to mix them with others, and copies the habits of CUDA or
of MPS that are known to matter. Importing this makes it the process's accelerator for good, so the
tests do that in a process of their own.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchdeblock.core import precision

NAME = "standin"
aten = torch.ops.aten

# By operation, the places of the arguments that tensor cores shorten.
_FACTORS = {
    **dict.fromkeys([aten.mm, aten.bmm, aten.mv, aten.dot, aten.convolution], (0, 1)),
    **dict.fromkeys([aten.addmm, aten.addmm_, aten.baddbmm, aten.addmv], (1, 2)),
    aten.convolution_backward: (0, 1, 2),
}
_COPIES = (aten.copy_, aten._to_copy)
# These take their indices from the CPU too.
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_BICUBIC, _BORDER = 2, 1
_BACKEND = torch.DispatchKeySet(torch.DispatchKey.PrivateUse1)

#: How often each operation has run on the device, by its name and its first result's dtype.
operations = Counter()
_habits = []


class Generators:
    """What torch asks of a device's module. Random numbers come from the CPU's generator."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)
    manual_seed = manual_seed_all = set_rng_state = staticmethod(lambda *_: None)
    get_rng_state = staticmethod(lambda *_: torch.empty(0, dtype=torch.uint8))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])


_setup_privateuseone_for_python_backend(NAME, Generators())
DEVICE = torch.device(NAME, 0)


def as_tf32(values):
    """float32 rounded to 10 bits of mantissa."""
    if values.dtype != torch.float32:
        return values
    return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _as_cuda(op, args, kwargs):
    places = _FACTORS.get(op.overloadpacket, ())
    args = [as_tf32(value) if place in places else value for place, value in enumerate(args)]
    if op is aten.div.Tensor and isinstance(args[1], int | float) and args[0].is_floating_point():
        return args[0] * (1 / args[1])  # Which can be an ulp off.
    return op(*args, **kwargs)


def _as_mps(op, args, kwargs):
    if op is aten.grid_sampler_2d.default and (args[2] == _BICUBIC or args[3] == _BORDER):
        raise RuntimeError("MPS before torch 2.13 has no bicubic sampling and no border padding")
    if op is aten.grid_sampler_2d_backward.default:
        raise RuntimeError("MPS before torch 2.13 has no gradient of grid_sample")
    if kwargs.get("non_blocking") or (op is aten.copy_.default and args[2:] == [True]):
        raise RuntimeError("MPS may read the source of a non-blocking copy after it is freed")
    return op(*args, **kwargs)


@contextmanager
def like(kind):
    """``"cuda"`` with TF32 on for products and convolutions, or ``"mps"``."""
    shortened, before = precision._shortened, torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"

    def as_if(device, operation):
        return shortened(kind if device == NAME else device, operation)

    _habits.append({"cuda": _as_cuda, "mps": _as_mps}[kind])
    operations.clear()
    try:
        with mock.patch.object(precision, "_shortened", as_if):
            yield
    finally:
        _habits.pop()
        torch.backends.cuda.matmul.fp32_precision = before


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and _habits[-1] is _as_mps:
            raise TypeError("MPS has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"{self.held} on {NAME}"

    def __format__(self, spec):
        return format(self.held, spec)

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.namespace == "torchdeblock":
            # Its body is Python, which a real device would run on its own tensors.
            with torch.overrides.enable_reentrant_dispatch(), torch.no_grad():
                return op.redispatch(_BACKEND, *args, **kwargs)
        _check_devices(op, [*args, *kwargs.values()])
        plain = {name: _mapped(_held, value) for name, value in kwargs.items()}
        target = kwargs.get("device") or DEVICE
        if "device" in plain:
            plain["device"] = torch.device("cpu")
        result = _habits[-1](op, _mapped(_held, list(args)), plain)
        operations[op.overloadpacket.__name__, getattr(result, "dtype", None)] += 1
        if target.type != NAME:
            return result
        if op.overloadpacket is aten.copy_:
            return args[0]
        if torch.Tag.inplace_view in op.tags:
            return return_and_correct_aliasing(op, args, kwargs, OnDevice(result))
        if op._schema.is_mutable and isinstance(result, torch.Tensor):
            return kwargs.get("out", args[0])
        # A view of an ordinary tensor is an ordinary one, also in inference mode.
        inference = args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()
        if inference == torch.is_inference_mode_enabled():
            return _mapped(OnDevice, result)
        with torch.inference_mode(inference):
            return _mapped(OnDevice, result)


def _held(tensor):
    return tensor.held if isinstance(tensor, OnDevice) else tensor


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)(_mapped(function, part) for part in value)
    return function(value) if isinstance(value, torch.Tensor) else value


def _check_devices(op, arguments):
    """As on a GPU, only a single number may come from the CPU, and it cannot be written to."""
    if op.overloadpacket in _COPIES:
        return
    if op.overloadpacket in _INDEXING:
        arguments = [arguments[0], *arguments[2:]]

    def check(tensor):
        written = op._schema.is_mutable and tensor is arguments[0]
        if not isinstance(tensor, OnDevice) and (tensor.ndim or written):
            raise RuntimeError(f"{op} got tensors on two devices, {NAME} and {tensor.device}")

    _mapped(check, arguments)


def _made_on_device(op):
    def make(*args, **kwargs):
        return OnDevice(op(*args, **kwargs | {"device": "cpu"}))

    return make


def _copy_from(source, target, non_blocking=False):
    """``torch.tensor(..., device=)`` comes this way."""
    _held(target).copy_(_held(source))
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _op in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
):
    _library.impl(_op, _made_on_device(_op), "PrivateUse1")
