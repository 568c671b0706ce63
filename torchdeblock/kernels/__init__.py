"""Kernels, registered as torch custom ops: Numba for the CPU, and Triton for CUDA.

Each is an optimization of a plain torch definition. A file here declares an op, and the files of
the same name in ``cpu`` and ``gpu`` hold what is compiled. Nothing else imports numba or triton.
"""

import os

import torch
from torch import Tensor

from torchdeblock.core.compat import under_function_transform
from torchdeblock.kernels.gpu.trials import Trial, passes


def usable(*tensors: Tensor, trial: Trial | None = None) -> bool:
    """Whether a kernel should take these inputs instead of the definition.

    Kernels take float32. Exported graphs get the definition, so that they run anywhere, and so do
    ``torch.func``'s transforms. ``TORCHDEBLOCK_KERNELS=0`` turns kernels off.

    Args:
        tensors: the inputs.
        trial: of an op that has a Triton kernel too, which must pass it before its first use.
    """
    device = tensors[0].device
    if (
        any(tensor.device != device or tensor.dtype != torch.float32 for tensor in tensors)
        or os.environ.get("TORCHDEBLOCK_KERNELS", "1") == "0"
        or torch.compiler.is_exporting()
        or torch.jit.is_tracing()
        or under_function_transform()
    ):
        return False
    if trial is None or not takes_triton(device):
        return device.type == "cpu"
    # Most of the Triton kernels add atomically, in no fixed order.
    if torch.are_deterministic_algorithms_enabled():
        return False
    return device.type == "meta" or passes(trial, device)


def takes_triton(device: torch.device) -> bool:
    """``TORCHDEBLOCK_KERNELS=triton`` sends CPU tensors to Triton too, for its interpreter."""
    return device.type == "cuda" or os.environ.get("TORCHDEBLOCK_KERNELS") == "triton"
