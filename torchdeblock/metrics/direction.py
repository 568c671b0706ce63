"""Which way a metric is better. It says so by an attribute, as those of torchmetrics do."""

from functools import partial


def higher_is_better(metric: object) -> bool | None:
    """What a metric, or the one inside a ``partial``, says of itself. None if it says nothing."""
    stated = getattr(metric, "higher_is_better", None)
    if stated is None:
        return higher_is_better(metric.func) if isinstance(metric, partial) else None
    return bool(stated)
