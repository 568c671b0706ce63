"""``torchdeblock tune``."""

from functools import partial
from typing import Any

from torchdeblock.cli import INTERRUPTED
from torchdeblock.cli.flags import parse_flags
from torchdeblock.cli.shell import curves_hint
from torchdeblock.tuning.config import TuneConfig

parse = partial(parse_flags, TuneConfig)


def run(config: TuneConfig) -> int:
    from torchdeblock.io.preset_file import RUN_PRESET
    from torchdeblock.jobs import ranks
    from torchdeblock.tuning.api import tune

    with ranks.joined():
        result = tune(**dict[str, Any](config.flags, logdir=config.folder))
        if ranks.is_first():
            print(result)
            print(f"\nPreset: {config.folder / RUN_PRESET}")
            print(curves_hint(config.folder))
    return INTERRUPTED if result.interrupted else int(result.failures > 0)
