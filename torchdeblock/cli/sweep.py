"""``torchdeblock sweep``."""

from functools import partial

from torchdeblock.cli.flags import parse_flags
from torchdeblock.cli.results import show
from torchdeblock.experiments.config import SweepConfig

parse = partial(parse_flags, SweepConfig)


def run(config: SweepConfig) -> int:
    from torchdeblock.experiments.api import sweep

    return show(sweep, config)
