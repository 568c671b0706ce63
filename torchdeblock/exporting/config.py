"""The options of ``export``. Importing this does not import torch."""

from typing import Annotated

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.options import Options, OrObject, Range, Scope

NETWORK = Scope("filters with a network")
TAKES_TABLE = Scope("a td.Filter")
COLOUR_WITH_TABLE = Scope("colour pictures with a quality")

_QUALITY = Range("from 1 to 100", lambda quality: 1 <= quality <= 100)


class ExportOptions(Options):
    command = "export"

    filter: Annotated[str | None, OrObject("nn.Module")] = None
    """A name, several joined by +, or module:Class. Default: the preset's filter, or blind."""
    preset: str | None = None
    """A shipped preset's name, a file, or the folder of a run. Default: the tuned one."""
    quality: Annotated[float | None, _QUALITY, TAKES_TABLE] = None
    """The libjpeg quality of the pictures that the file will get."""
    quality_input: bool = False
    """Give the file a second input instead: the quality of each picture."""
    subsampling: Annotated[str | None, TAKES_TABLE, COLOUR_WITH_TABLE] = None
    """Their chroma layout: 444, 422, 420, 440 or 411. Default: the filter's, as a rule 420."""
    gray: bool = False
    """Take pictures with one channel, and not RGB."""
    half: Annotated[bool, NETWORK] = False
    """Store a network's weights in float16, and say what that costs. It computes in float32."""
    overwrite: bool = False
    """Replace the output if it exists."""

    def check(self) -> None:
        super().check()
        if self.quality is not None and self.quality_input:
            raise UsageError("give either --quality or --quality-input, not both")
        if "filter" in self.objects and self.preset is not None:
            raise UsageError("a filter that is passed in brings its own values; drop the preset")
