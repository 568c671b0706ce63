"""The tables that most JPEG files are made with."""

from functools import cache

import numpy as np

from torchdeblock.codec.tables import MAX_BASELINE_STEP, quality_tables

# Nicolas Robidoux's table, which mozjpeg scales by the quality for luma and chroma alike.
_MOZJPEG = np.array(
    [
        [16, 16, 16, 18, 25, 37, 56, 85],
        [16, 17, 20, 27, 34, 40, 53, 75],
        [16, 20, 24, 31, 43, 62, 91, 135],
        [18, 27, 31, 40, 53, 74, 106, 156],
        [25, 34, 43, 53, 69, 94, 131, 189],
        [37, 40, 62, 74, 94, 124, 169, 238],
        [56, 53, 91, 106, 131, 169, 226, 311],
        [85, 75, 135, 156, 189, 238, 311, 418],
    ]
).ravel()


@cache
def libjpeg_steps(plane: int) -> np.ndarray:
    """The luma (0) or chroma (1) tables ``(100, 64)`` of the qualities 1 to 100."""
    return quality_tables(list(range(1, 101)))[:, plane].flatten(1).long().numpy()


@cache
def known_steps(plane: int) -> np.ndarray:
    """libjpeg's tables and then mozjpeg's, ``(200, 64)``."""
    quality = np.arange(1, 101)[:, None]
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)
    mozjpeg = ((_MOZJPEG * percent + 50) // 100).clip(1, MAX_BASELINE_STEP)
    return np.concatenate([libjpeg_steps(plane), mozjpeg])


def shapes() -> np.ndarray:
    """What tables tend to look like, but for their scale."""
    return np.stack([libjpeg_steps(0)[49], libjpeg_steps(1)[49], _MOZJPEG, np.ones(64)])


def distances_to_known(luma: np.ndarray) -> np.ndarray:
    """How far a luma table is from each of :func:`known_steps`, as ``(200,)``."""
    return np.square(np.log(known_steps(0) / luma.ravel().clip(1, MAX_BASELINE_STEP))).sum(1)


def named_quality(luma: np.ndarray) -> str:
    """Such as ``quality 75``, ``mozjpeg's quality 75`` or ``about quality 75``."""
    distances = distances_to_known(luma)
    if distances.min() > 1e-9:
        return f"about quality {distances[:100].argmin() + 1}"
    encoder, quality = divmod(int(distances.argmin()), 100)
    return ("quality {}", "mozjpeg's quality {}")[encoder].format(quality + 1)
