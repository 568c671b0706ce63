"""Raw YUV and Y4M, whose demuxers check little."""

import re
from pathlib import Path
from typing import Any

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.limits import check_size
from torchdeblock.io.content import damaged
from torchdeblock.io.video.planes import plane_arrays
from torchdeblock.io.video.pyav import av

#: In frames a second, where a file states none.
DEFAULT_RATE = 25
_SIZE = re.compile(r"(\d+)x(\d+)")


def raw_options(path: Path, size: str | None, max_megapixels: float) -> dict[str, str]:
    """The demuxer's options for 4:2:0 frames of ``size``, or else of the size in the name."""
    if not size and (in_name := _SIZE.search(path.stem)):
        size = in_name[0]
    if size is None:
        raise InputError("raw YUV does not state its size; give --size WIDTHxHEIGHT")
    found = _SIZE.fullmatch(size.lower().replace("×", "x"))
    width, height = map(int, found.groups()) if found else (0, 0)
    if not (width and height):
        raise UsageError(
            f"cannot read the size {size!r}; write it as WIDTHxHEIGHT, such as 352x288"
        )
    check_size(height, width, max_megapixels)
    if path.stat().st_size % (width * height + 2 * -(-width // 2) * -(-height // 2)):
        raise InputError(
            "does not hold a whole number of frames; check --size, or get a whole copy"
        )
    return {"video_size": f"{width}x{height}", "framerate": str(DEFAULT_RATE)}


def check_y4m(path: Path, decoder: Any) -> None:
    """The demuxer drops a cut frame without a word."""
    with path.open("rb") as file:
        header, frame_header = file.readline(1024), file.readline(1024)
    blank = av.VideoFrame(decoder.width, decoder.height, decoder.format.name)
    frame = len(frame_header) + sum(array.nbytes for array in plane_arrays(blank))
    if (path.stat().st_size - len(header)) % frame:
        raise damaged("the last frame is cut short")
