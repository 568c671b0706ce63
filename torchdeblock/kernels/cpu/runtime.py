"""Running loops on bands of rows across torch's number of threads."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdeblock.kernels.cpu.compiling import has_avx512, inline
from torchdeblock.kernels.cpu.simd import (
    add_to_exponent,
    avx512_fraction,
    avx512_scaled,
    if_less,
    load_block,
    load_row,
    store_block,
    store_row,
)
from torchdeblock.kernels.cpu.threads import in_parallel

# A loop may write at most this many rows past its own band.
BAND = 32
# Powers of 2 stop here, because denormal numbers are slow.
_LOWEST_POWER = -60.0


def run(
    loop: Callable[..., None], images: int, rows: int, *arguments: Any, overlap: bool = False
) -> None:
    """Call ``loop(bands, *arguments)`` until all bands are done; one is (image, top, bottom).

    With ``overlap`` the loop adds to rows of the next band. Even bands then run before odd ones,
    so that no two threads meet and the sums do not depend on the number of threads.
    """
    values = [value.detach().numpy() if isinstance(value, Tensor) else value for value in arguments]
    for parts in _phases(images, rows, overlap, torch.get_num_threads()):
        in_parallel([partial(loop, part, *values) for part in parts])


@lru_cache(maxsize=64)
def _phases(images: int, rows: int, overlap: bool, threads: int) -> list[list[np.ndarray]]:
    """The bands that run at the same time, for each thread."""
    image, top = np.meshgrid(np.arange(images), np.arange(0, rows, BAND), indexing="ij")
    bands = np.stack([image, top, np.minimum(top + BAND, rows)], axis=-1)
    phases = (bands[:, ::2], bands[:, 1::2]) if overlap else (bands,)
    lists = (np.ascontiguousarray(phase).reshape(-1, 3) for phase in phases)
    return [np.array_split(todo, max(1, min(threads, len(todo)))) for todo in lists]


def band_count(rows: int) -> int:
    return -(-rows // BAND)


@inline
def _whole_and_fraction(x: Any) -> tuple[Any, Any]:
    """Adding 1.5·2²³ rounds, and leaves the whole part in the lowest bits."""
    shifted = x + 12582912.0
    return shifted, x - (shifted - 12582912.0)


@inline
def exp2(x: Any) -> Any:
    """2 to the power of ``x`` ≤ 0, to a relative 4e-6."""
    whole, f = _whole_and_fraction(if_less(x, _LOWEST_POWER, _LOWEST_POWER, x))
    power = 1.0 + f * (0.69312420 + f * (0.24022099 + f * (0.05590643 + f * 0.00967100)))
    return add_to_exponent(power, whole)


@inline
def _portable_exp2(x: Any) -> Any:
    whole, f = _whole_and_fraction(x)
    power = add_to_exponent(1.0 + f * (0.69328294 + f * (0.24221096 + f * 0.05500893)), whole)
    return if_less(x, _LOWEST_POWER, 0.0, power)


@inline
def _avx512_exp2(x: Any) -> Any:
    f = avx512_fraction(x)
    power = 1.0 + f * (0.69511679 + f * (0.22764484 + f * 0.07706697))
    return avx512_scaled(power, x, _LOWEST_POWER)


#: The same for a row, to 1e-4, which is enough for weights that are divided by their sum. A very
#: small power is exactly 0, so that not even the largest outlier leaks into a mean.
rough_exp2 = _avx512_exp2 if has_avx512() else _portable_exp2


@inline
def add_row(array: Any, n: int, y: int, x: int, value: Any) -> None:
    store_row(array, n, y, x, load_row(array, n, y, x) + value)


@inline
def add_block(array: Any, n: int, y: int, x: int, value: Any) -> None:
    store_block(array, n, y, x, load_block(array, n, y, x) + value)
