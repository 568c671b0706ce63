"""``torchdeblock evaluate``."""

from functools import partial

from torchdeblock.cli.flags import parse_flags
from torchdeblock.cli.results import show
from torchdeblock.experiments.config import EvaluateConfig

parse = partial(parse_flags, EvaluateConfig)


def run(config: EvaluateConfig) -> int:
    from torchdeblock.experiments.api import evaluate

    return show(evaluate, config)
