"""PyAV, which is optional, and what differs between its releases."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.files import STANDARD

try:
    import av
    from av.sidedata.sidedata import SideDataContainer
except ModuleNotFoundError:
    raise UsageError("video needs PyAV: pip install av, or 'torchdeblock[video]'") from None

_RELEASE = int(av.__version__.split(".")[0])
# Tags that are not UTF-8 keep their bytes. From release 19 on there is no choice to make.
_TEXT = {"metadata_errors": "surrogateescape"} if _RELEASE < 19 else {}
_LOG_LEVEL_LOCK = threading.Lock()


def open_container(
    file: Path | IO[bytes], mode: str, kind: str | None, options: dict[str, str] | None = None
) -> Any:
    """Open a path as a plain file, whatever protocol its name looks like."""
    opener: Any = av.open
    name = f"file:{file}" if isinstance(file, Path) else file
    if file == STANDARD:
        name = "pipe:"
    return opener(name, mode, format=kind, container_options=options, **_TEXT)


@contextmanager
def _logging() -> Iterator[None]:
    """Some facts are only in FFmpeg's log, whose level is one setting for all threads."""
    with _LOG_LEVEL_LOCK:
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            yield
        finally:
            av.logging.set_level(level)


def late_streams(container: Any) -> list[str]:
    """The kinds of the streams that began after the file was opened, which PyAV passes over."""
    with _logging():
        listed = dict(re.findall(r"Stream #\d+:(\d+)\S*: (\w+)", container.dumps_format()))
    return [kind.lower() for index, kind in listed.items() if int(index) >= len(container.streams)]


def stated_crop(stream: Any) -> list[int]:
    """How many pixels the container hides at the left, right, top and bottom."""
    with _logging():
        listing = stream.container.dumps_format()
    own = re.search(rf"(?m)^ +Stream #0:{stream.index}\b.*\n(    .*\n)*", listing)
    found = own and re.search(r"(?im)^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)$", own[0])
    return [int(side) for side in found.groups()] if found else [0, 0, 0, 0]


def chroma_siting(frame: av.VideoFrame) -> str | None:
    """FFmpeg's name for where a chroma sample lies among the luma's, if the frame says."""
    with _logging(), av.logging.Capture() as lines:
        filtered(frame, "showinfo", "checksum=0")
    found = re.search(r" cl:(\w+)", "".join(line[2] for line in lines))
    return found[1] if found and found[1] != "unspecified" else None


def fraction(value: Any) -> Fraction:
    """One of PyAV's ratios, which is 0 if it is not set."""
    return Fraction(value.numerator, value.denominator) if value else Fraction(0)


def shift_packet(packet: Any, seconds: Fraction) -> None:
    ticks = round(seconds / fraction(packet.time_base))
    packet.pts, packet.dts = (None if t is None else t + ticks for t in (packet.pts, packet.dts))


def side_data(frame: av.VideoFrame) -> Any:
    """Unlike ``frame.side_data``, this forms no cycle that keeps the frame's memory in use."""
    container: Any = SideDataContainer
    return container(frame)


def filtered(frame: av.VideoFrame, name: str, arguments: str) -> Any:
    """One frame through one of FFmpeg's filters; None if that drops it."""
    graph = filter_graph(frame, Fraction(1), (name, arguments))
    graph.vpush(frame)
    try:
        return graph.vpull()
    except BlockingIOError:
        return None


def filter_graph(frame: av.VideoFrame, time_base: Fraction, *filters: tuple[str, str]) -> Any:
    """A chain of FFmpeg's filters, each a name and its arguments, for frames like ``frame``."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = (
        f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:"
        f"colorspace={int(frame.colorspace)}:range={int(frame.color_range)}:time_base={time_base}"
    )
    nodes = [graph.add(name, arguments) for name, arguments in [("buffer", source), *filters]]
    graph.link_nodes(*nodes, graph.add("buffersink")).configure()
    return graph
