"""Writing one TensorBoard run.

``SummaryWriter`` writes from a thread, where a full disk ends in a traceback that names no file.
"""

import io
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from torchdeblock.jobs.files import WriteError
from torchdeblock.reports.plots import as_png

EVENT_FILES = "events.out.tfevents."


class Run:
    """Events for one new file in ``folder``, which stay in memory until :meth:`flush`.

    If ``at`` is given, they all bear that time, so that TensorBoard shows no duration.
    """

    def __init__(self, folder: Path, suffix: str = "", at: float | None = None) -> None:
        self._now = time.time if at is None else partial(float, at)
        # TensorBoard reads a run's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self.path = folder / f"{EVENT_FILES}{seconds}.{nanoseconds:09}{suffix}"
        self._pending = io.BytesIO()
        self._add(file_version="brain.Event:2")

    def scalar(self, tag: str, value: float, step: int, description: str = "") -> None:
        entry = Summary.Value(tag=tag, simple_value=value)
        if description:
            entry.metadata.plugin_data.plugin_name = "scalars"
            entry.metadata.summary_description = description
        self._add(step=step, summary=Summary(value=[entry]))

    def picture(self, tag: str, picture: Tensor, step: int = 0) -> None:
        """Add uint8 ``(3, H, W)``."""
        _, height, width = picture.shape
        image = Summary.Image(
            height=height, width=width, colorspace=3, encoded_image_string=as_png(picture)
        )
        self._add(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def hparams(self, columns: Mapping[str, object]) -> None:
        """Make this run a row of HParams."""
        plain = {
            name: value if isinstance(value, bool | int | float) else str(value)
            for name, value in columns.items()
        }
        # The first summary would fix the columns for every run that TensorBoard finds beside this.
        for summary in hparams(plain, {})[1:]:
            self._add(summary=summary)

    def forget_from(self, step: int) -> None:
        """Have TensorBoard drop what earlier files hold from this step on."""
        self._add(step=step, session_log=SessionLog(status=SessionLog.START))

    def flush(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(self._pending.getvalue())
        except OSError as error:
            raise WriteError(error.errno, error.strerror or str(error), str(self.path)) from error
        self._pending = io.BytesIO()

    def _add(self, **fields: object) -> None:
        RecordWriter(self._pending).write(
            Event(wall_time=self._now(), **fields).SerializeToString()
        )
