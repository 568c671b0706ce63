"""Large tensors that are quick to fill for the first time."""

import ctypes
import mmap
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdeblock.core.recording import readable

_HUGE_PAGE = 2**21


def large_empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """``torch.empty``, in huge pages where Linux gives them on request, as NumPy's arrays are.

    Faulting in ordinary pages takes about as long as a quick filter does.
    """
    tensor = torch.empty(tuple(shape), dtype=dtype, device=device)
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if advice is not None and readable(tensor) and tensor.nbytes >= 2 * _HUGE_PAGE:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        length = (tensor.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        start = ctypes.c_void_p(tensor.data_ptr() + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(length), advice)  # It may decline.
    return tensor
