"""The private names of torch and Numba that the package uses, each with a fallback.

A new release of either may drop any of them. That costs time, and changes no result. No other file
uses such a name, and Numba is imported only by the functions here that need it.
"""

import importlib.util
import logging
import math
import pkgutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def _private(name: str) -> Any:
    """What ``module:attribute`` stands for, or None if the installed release lacks it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


# What torch is doing to a call.

_is_fake = _private("torch._subclasses.fake_tensor:is_fake")
_in_transform = _private("torch._C:_are_functorch_transforms_active")
_HAS_DUAL_LEVEL = _private("torch.autograd.forward_ad:_current_level") is not None


def is_fake(tensor: Tensor) -> bool:
    """Whether a tensor only pretends to be on its device, as those that a tracer passes do."""
    if _is_fake is not None:
        return _is_fake(tensor)
    return tensor.untyped_storage().device.type != tensor.device.type


def under_function_transform() -> bool:
    """Whether ``vmap``, ``torch.func.grad`` or forward-mode differentiation is at work."""
    if _in_transform is not None and _HAS_DUAL_LEVEL:
        return _in_transform() or forward_ad._current_level >= 0
    # A graph would record the probe. True is always safe: it chooses plain operations.
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    probe = torch.empty(0, device="cpu")
    try:
        _RefusedByTransforms.apply(probe)
    except RuntimeError:
        return True
    return forward_ad.unpack_dual(probe).primal is not probe


class _RefusedByTransforms(torch.autograd.Function):
    """``torch.func`` raises on a function without ``setup_context``."""

    @staticmethod
    def forward(context: Any, tensor: Tensor) -> Tensor:
        return tensor


# State dicts.

_CAN_OVERRIDE_LOADING = _private("torch.nn:Module._load_from_state_dict") is not None


class PreparesLoading(nn.Module):
    """A module that sees a state dict before loading it.

    The public hook comes second because it stays bound to the original in a shallow copy.
    """

    def __init__(self) -> None:
        super().__init__()
        if not _CAN_OVERRIDE_LOADING:
            self.register_load_state_dict_pre_hook(_prepare)

    def before_loading(self, state: dict[str, Any], prefix: str) -> None:
        """The module's own keys in ``state`` start with ``prefix``."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        self.before_loading(state, prefix)
        super()._load_from_state_dict(state, prefix, *others)


def _prepare(module: PreparesLoading, state: dict[str, Any], prefix: str, *_: object) -> None:
    module.before_loading(state, prefix)


# Hints for torch.compile. The public ones import the compiler, which takes a second or two.

_COMPILER = "torch._dynamo"
_CAN_SEE_COMPILER = importlib.util.find_spec(_COMPILER) is not None


def _compiler_may_run() -> bool:
    return not _CAN_SEE_COMPILER or _COMPILER in sys.modules


def uncompiled(function: Function) -> Function:
    """``torch.compiler.disable``, for a call that is about to be made."""
    return torch.compiler.disable(function) if _compiler_may_run() else function


def constant_result(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``. A compiler that ignores the mark traces it."""
    if _compiler_may_run():
        return torch.compiler.assume_constant_result(function)
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def call_without_compiler(op: Any, kernel: Callable[..., Any]) -> None:
    """Spare a custom op the import of the compiler, from which torch hides its CPU ``kernel``."""
    kernels = getattr(op, "_backend_fns", {})
    if hidden := kernels.get("cpu"):
        kernels["cpu"] = lambda *inputs: (hidden if _compiler_may_run() else kernel)(*inputs)


# Exporting.


def quiet_onnx_exporter() -> None:
    """Keep the export that is under way from printing its whole graph if it fails."""
    if set_logging := _private("torch._C:_jit_set_onnx_log_enabled"):
        set_logging(False)


def without_shape_cache() -> AbstractContextManager[Any]:
    """For ``torch.export`` with open sizes, where filling that cache costs more than it saves."""
    config = _private("torch._dynamo:config")
    if not hasattr(config, "fake_tensor_cache_enabled"):
        return nullcontext()
    return config.patch(fake_tensor_cache_enabled=False)


# The processor, and torch's threads on it.


def processor_has(feature: str) -> bool:
    """Whether there is ``"avx512_bf16"`` or ``"amx_tile"``. The public function is a recent one."""
    if supported := _private(f"torch.cpu:_is_{feature}_supported"):
        return supported()
    return hasattr(torch.cpu, "get_capabilities") and torch.cpu.get_capabilities().get(
        feature, False
    )


def torch_library() -> str | None:
    """The file of torch's compiled core, which leads to the OpenMP library that it has loaded."""
    return _private("torch._C:__file__")


# Counts for the benchmark. torch has no public way to take them, so they may go unmeasured.

#: The base of classes that see every operation, or None.
DispatchMode = _private("torch.utils._python_dispatch:TorchDispatchMode")


def graphs_compiled() -> float:
    """How many graphs ``torch.compile`` has made in this process, or NaN."""
    counters = _private("torch._dynamo.utils:counters")
    return math.nan if counters is None else counters["stats"]["unique_graphs"]


# Numba.


@cache
def numba_options(*, called_from_python: bool) -> dict[str, bool]:
    """Options of ``njit`` that leave out unused wrappers, which are half of the time to compile."""
    options = {"no_cfunc_wrapper": True}
    if not called_from_python:
        options |= {"no_cpython_wrapper": True, "_nrt": False}
    known = _private("numba.core.cpu:CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


def load_without_compiler(dispatcher: Any) -> None:
    """Have a cached loop load without first importing all of Numba's compiler, and SciPy.

    One that cannot be loaded is compiled anew, and one that cannot be stored runs all the same.
    """
    stored: Any = getattr(dispatcher, "_cache", None)
    if not all(hasattr(stored, name) for name in ("load_overload", "save_overload", "flush")):
        return
    start_runtime = _private("numba.core.runtime:rtsys.initialize")
    load, save = stored.load_overload, stored.save_overload

    def load_quickly(signature: Any, context: Any) -> Any:
        if start_runtime is not None:
            start_runtime(context)
            context = _WithoutRefresh(context)
        try:
            return load(signature, context)
        except Exception:  # Damaged bytes can raise anything.
            _note_once("a damaged file in Numba's cache is compiled anew")
            with suppress(OSError):
                stored.flush()
            return None

    def save_if_possible(signature: Any, code: Any) -> None:
        try:
            save(signature, code)
        except Exception as error:  # The disk is full, or the damaged file could not be replaced.
            _note_once(
                f"cannot write Numba's cache ({getattr(error, 'strerror', 'it is damaged')}), so "
                "each start compiles anew; set NUMBA_CACHE_DIR to a folder with room"
            )

    stored.load_overload, stored.save_overload = load_quickly, save_if_possible


@cache
def _note_once(message: str) -> None:
    logging.getLogger(__name__).warning("note: %s", message)


class _WithoutRefresh:
    def __init__(self, context: Any) -> None:
        self.context = context

    def refresh(self) -> None:
        """Only compiling needs this, and does it itself."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context, name)
