"""``torchdeblock info``."""

import logging
from functools import partial
from pathlib import Path

from tyro.conf import Positional

from torchdeblock.cli.flags import parse_flags
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS
from torchdeblock.jobs.options import Options

logger = logging.getLogger(__name__)


class InfoFlags(Options):
    """Show a picture's size, sampling, tables, quality, history, rate and blockiness."""

    command = "info"

    files: Positional[list[Path]]
    """JPEG files, or other pictures, whose coding is then estimated."""
    max_megapixels: float = DEFAULT_MAX_MEGAPIXELS
    """Refuse larger pictures."""

    def check(self) -> None:
        super().check()
        if not self.files:
            raise UsageError("no input; give a file")


parse = partial(parse_flags, InfoFlags)


def run(flags: InfoFlags) -> int:
    from torchdeblock.restoring.describe import describe

    status = 0
    for path in flags.files:
        try:
            print(describe(path, flags.max_megapixels))
        except InputError as error:
            logger.error("%s: error: %s", path, error)
            status = 1
    return status
