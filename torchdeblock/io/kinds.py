"""Telling a video from a picture by its content. A name counts only where that says nothing."""

import math
import re
from functools import lru_cache
from pathlib import Path

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.jobs.files import is_stream
from torchdeblock.jobs.formats import VIDEO_SUFFIXES

_PICTURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|II[*+]\0|MM\0[*+]|GIF8|BM|P[1-7][\s#]|RIFF....WEBP|....jP  |\xffO\xffQ"
    rb"|....ftyp(avi[fs]|he[iv][cmsx]|m[is]f1)",
    re.DOTALL,
)
# Raw samples can begin with any bytes, and raw MJPEG begins as one JPEG does.
_KNOWN_BY_NAME = (".yuv", ".mjpg", ".mjpeg")
# FFmpeg takes much that holds a JPEG somewhere, such as a camera's raw file, for one of these.
_GUESSED = ("mjpeg", "jpeg_pipe", "rawvideo")


def is_video(path: Path) -> bool:
    """Whether ``path`` is to be read as video. A pipe always is, since a look would use it up."""
    suffix = path.suffix.lower()
    if is_stream(path) or suffix in _KNOWN_BY_NAME:
        return True
    try:
        with path.open("rb") as file:
            start = file.read(16)
        if _PICTURE.match(start):
            return False
        return suffix in VIDEO_SUFFIXES or _opens(path.absolute(), path.stat().st_mtime_ns, start)
    except OSError:
        return suffix in VIDEO_SUFFIXES


@lru_cache(maxsize=4096)
def _opens(path: Path, *version: object) -> bool:
    """``version`` tells a changed file from the one in the cache."""
    try:
        from torchdeblock.io.video import open_video  # PyAV is optional.

        with open_video(path, max_megapixels=math.inf) as reader:
            return reader.kind not in _GUESSED and reader.stream.codec_context.format is not None
    except (InputError, UsageError):
        return False
