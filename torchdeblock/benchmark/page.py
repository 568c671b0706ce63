"""The results as a Markdown page, or as the measured part of one."""

import re
from collections.abc import Sequence
from pathlib import Path

from torchdeblock.benchmark.measure import HEADER, Row
from torchdeblock.jobs.console import format_table
from torchdeblock.jobs.files import write_text
from torchdeblock.reports.page import written_by

_START, _END = "<!-- measured -->", "<!-- /measured -->"


def write_page(path: Path, rows: Sequence[Row], command: str) -> None:
    """Replace what stands between the marks in the page, or the whole page if it has none."""
    shown = [row.cells() for row in rows if not row.detail or row.cells()[-1] == "NO"]
    measured = "\n\n".join([_START, written_by(command), format_table(HEADER, shown), _END])
    text = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    text, marked = re.subn(f"{_START}.*{_END}", lambda _: measured, text, flags=re.DOTALL)
    write_text(path, text if marked else f"# Speed and memory\n\n{measured}\n")
