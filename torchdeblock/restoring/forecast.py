"""How long a video will take and how large it will be, from a trial on a few frames."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean

from torchdeblock.core.errors import InputError
from torchdeblock.io.video.choice import Choice
from torchdeblock.io.video.reader import Frame, VideoReader
from torchdeblock.io.video.writer import bytes_per_frame
from torchdeblock.jobs.files import is_stream

# A run is long from this many pixels on, which is a minute of a DVD.
_LONG = 5e8
# Films begin with black, so the trial is spread over them. It takes a tenth of the run at most.
_PLACES, _FEWEST_FRAMES, _MOST_FRAMES, _TRIAL_FRACTION = 6, 4, 12, 0.1
# With less room than this many times the expected size, the file may not fit.
_MARGIN = 1.3

logger = logging.getLogger(__name__)

Restore = Callable[[VideoReader, Iterator[Frame]], Iterator[Frame]]


@dataclass(frozen=True)
class Forecast:
    seconds: float
    size: float


def forecast(
    reader: VideoReader, target: Path, choice: Choice | None, restore: Restore
) -> Forecast | None:
    """None for a short video, and for one that has no known length or can be read only once."""
    total, context = reader.expected_frames or 0, reader.stream.codec_context
    count = min(int(total * _TRIAL_FRACTION / _PLACES), _MOST_FRAMES)
    if reader.is_stream or count < _FEWEST_FRAMES or total * context.width * context.height < _LONG:
        return None
    paces, sizes = [], []
    for place in range(_PLACES):
        # What is wrong with the file is for the run itself to report.
        with suppress(InputError), reader.again() as trial:
            trial.skip_to(reader.piece.start + (2 * place + 1) * total / reader.rate / _PLACES / 2)
            began = time.perf_counter()
            frames = list(restore(trial, islice(trial.frames(), count)))
            sizes.append(bytes_per_frame(target, trial, frames, choice))
            paces.append((time.perf_counter() - began) / len(frames))
    # The first place also pays for loading the kernels.
    return Forecast(total * fmean(paces[1:]), total * fmean(sizes)) if len(paces) > 1 else None


def announce(expected: Forecast, target: Path) -> None:
    """Log the forecast, or raise if the disk cannot hold the file."""
    size, warning = _bytes(expected.size), ""
    if not is_stream(target):
        free = shutil.disk_usage(next(p for p in target.absolute().parents if p.exists())).free
        if free < expected.size:
            raise InputError(
                f"{target} would take about {size}, and its disk has {_bytes(free)} free; make "
                "room, write to another disk, or code it smaller, as with --encoder libx265"
            )
        if free < _MARGIN * expected.size:
            warning = f", which may not fit in the {_bytes(free)} that are free"
    logger.info("%s: expect about %s and %s%s", target, _duration(expected.seconds), size, warning)


def _bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds >= 5400 else f"{max(seconds / 60, 1):.0f} min"
