"""Running an experiment from the command line."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

from torchdeblock.cli.shell import curves_hint
from torchdeblock.jobs.run_options import RunOptions

logger = logging.getLogger(__name__)


def show(experiment: Callable[..., Any], config: RunOptions) -> int:
    """Print its result and where its files are. Returns the exit status."""
    from torchdeblock.experiments.folder import TENSORBOARD
    from torchdeblock.jobs import ranks

    with ranks.joined(), warnings.catch_warnings():
        # A layer's warning would come with a line of our source.
        warnings.showwarning = lambda message, *_, **__: logger.warning("note: %s", message)
        result = experiment(**config.flags | {"logdir": config.folder})
        failed = ranks.any_rank(result.failures > 0)
        if ranks.is_first():
            print(f"{result}\n\nTables and plots: {result.logdir}")
            print(curves_hint(result.logdir / TENSORBOARD))
    return int(failed)
