"""All that tables and figures know of each score: its unit, its digits and which way is better."""

import inspect
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchdeblock import metrics
from torchdeblock.core.tensors import PEAK


class Score(NamedTuple):
    """``factor`` takes a metric's value to ``unit``. A page of results has the ``short`` form."""

    unit: str = ""
    factor: float = 1
    lower_is_better: bool = False
    form: str = ".3f"
    short: str = ".2f"


_SQUARED = "gray levels²", PEAK**2
#: By the names of the functions in ``metrics``.
METRICS = {
    "psnr": Score("dB"),
    "psnr_b": Score("dB"),
    "ssim": Score(form=".4f", short=".4f"),
    "ms_ssim": Score(form=".4f", short=".4f"),
    "ssimulacra2": Score("points"),
    "l1": Score("gray levels", PEAK, lower_is_better=True),
    "gbim": Score(lower_is_better=True),
    "edge_validity": Score(),
    "mse": Score(*_SQUARED, lower_is_better=True),
    "bef": Score(*_SQUARED, lower_is_better=True),
    "mdd": Score(*_SQUARED),
    "mdi": Score(*_SQUARED, lower_is_better=True),
    "mdc": Score(*_SQUARED),
}
_SCORES = METRICS | {"loss": Score(lower_is_better=True, form=".5g", short=".4f")}
UNITS = {name: score.unit for name, score in METRICS.items() if score.unit}


def measured(name: str, result: Tensor, plain: Tensor, reference: Tensor) -> Tensor:
    """A metric for each image. It gets those of the other images that it asks for."""
    metric, known = getattr(metrics, name), {"decoded": plain, "reference": reference}
    wanted = {key: known[key] for key in inspect.signature(metric).parameters if key in known}
    return metric(result, **wanted)


def gain(name: str, value: float, plain: float) -> float:
    """How much better a score is than the one with no filter."""
    return plain - value if _SCORES[name].lower_is_better else value - plain


def gain_name(name: str) -> str:
    return "Gain over no filter" if name == "psnr" else f"Gain in {name}"


def with_unit(text: str, name: str) -> str:
    """``text``, followed by the unit of the score ``name``."""
    return f"{text} ({UNITS[name]})" if name in UNITS else text


def formatted(name: str, value: float, sign: str = "", short: bool = False) -> str:
    """A score, or with the sign ``"+"`` a gain in it."""
    score = _SCORES.get(name, Score())
    return f"{value:{sign}z{score.short if short else score.form}}"


def titled(where: str, scores: Mapping[str, float], gained: float) -> dict[str, float]:
    """The gain in the first score and all scores, by their titles in TensorBoard's HParams."""
    titles = {with_unit(f"{name} at {where}", name): value for name, value in scores.items()}
    return {with_unit(f"Gain at {where}", next(iter(scores))): gained} | titles
