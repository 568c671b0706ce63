"""``torchdeblock export``."""

from functools import partial
from pathlib import Path
from typing import Annotated

import tyro

from torchdeblock.cli.flags import parse_flags
from torchdeblock.exporting.config import ExportOptions


class ExportFlags(ExportOptions):
    """Write a filter as one file for other programs, after checking it against torch."""

    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """A .onnx file, or a .pt2 file for torch.export.load."""


parse = partial(parse_flags, ExportFlags)


def run(options: ExportFlags) -> int:
    from torchdeblock.exporting.api import export

    keywords = dict(options.flags)
    print(export(keywords.pop("filter", None), **keywords))
    return 0
