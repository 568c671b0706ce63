"""Compiling loops with Numba, and loading their machine code again quickly."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from torchdeblock.core.compat import load_without_compiler, numba_options

logger = logging.getLogger(__name__)

#: For a function that only loops call.
inline = numba.njit(
    forceinline=True, error_model="numpy", **numba_options(called_from_python=False)
)


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on its first call, and keep the machine code on disk."""
    options = {"nogil": True, "error_model": "numpy", **numba_options(called_from_python=True)}
    loop.__qualname__ += f"_{_sources_digest()}"  # Numba names the cache's files by this.
    try:
        dispatcher = numba.njit(loop, cache=True, **options)
    except RuntimeError:
        logger.info("no folder to cache %s in; set NUMBA_CACHE_DIR to keep it", loop.__name__)
        return numba.njit(loop, **options)
    load_without_compiler(dispatcher)
    return dispatcher


@cache
def _sources_digest() -> str:
    """Numba notices a change to a loop's own file, but not to what it takes from others."""
    folder = Path(__file__).parent
    paths = sorted([*folder.glob("*.py"), *folder.parent.glob("*constants.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def has_avx512() -> bool:
    """Whether loops are compiled for a processor with AVX-512."""
    if numba.config.CPU_FEATURES is not None:
        return "+avx512dq" in numba.config.CPU_FEATURES
    try:
        return bool(numba.config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512dq"))
    except RuntimeError:  # LLVM does not know this processor.
        return False
