"""All that tables and figures know of each score: its unit, its digits and which way is better."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchdeblock import metrics
from torchdeblock.core.tensors import PEAK
from torchdeblock.data.sample import folded
from torchdeblock.reports.charts import NO_FILTER
from torchdeblock.reports.intervals import Gain, paired


class Score(NamedTuple):
    """``factor`` takes a metric's value to ``unit``. A page of results has the ``short`` form."""

    name: str
    higher_is_better: bool
    unit: str = ""
    factor: float = 1
    form: str = ".3f"
    short: str = ".2f"

    def gain(self, value: float, base: float) -> float:
        """How much better a value is than the baseline's."""
        return value - base if self.higher_is_better else base - value

    def paired(self, values: Sequence[float], base: Sequence[float]) -> Gain:
        """The gain over the same images' values in the baseline."""
        return paired([self.gain(*pair) for pair in zip(values, base, strict=True)])

    def gain_name(self, baseline: str = NO_FILTER) -> str:
        if self.name == "psnr":
            return f"Gain over {baseline}"
        return f"Gain in {self.name}" + f" over {baseline}" * (baseline != NO_FILTER)

    def with_unit(self, text: str) -> str:
        return f"{text} ({self.unit})" if self.unit else text

    def text(self, value: float, sign: str = "", short: bool = False) -> str:
        """A value, or with the sign ``"+"`` a gain."""
        return f"{value:{sign}z{self.short if short else self.form}}"

    @property
    def gain_header(self) -> list[str]:
        """The titles of :meth:`cells`."""
        return [self.with_unit(f"{self.name} gain"), "95% interval", "wins"]

    def cells(self, gain: Gain) -> list[str]:
        return [self.text(gain.mean, "+"), self.interval(gain), gain.tally]

    def caption(self, image: str, label: str, gain: float) -> str:
        """For a picture of one image's gain under a damage."""
        return f"{image} at {label}: {self.text(gain, '+')} {self.unit or self.name}"

    def interval(self, gain: Gain) -> str:
        """Empty where a gain has none."""
        known = gain.low <= gain.high
        return f"{self.text(gain.low, '+')} to {self.text(gain.high, '+')}" if known else ""


def _ours(name: str, unit: str = "", factor: float = 1, **forms: str) -> Score:
    return Score(name, getattr(metrics, name).higher_is_better, unit, factor, **forms)


def own_score(name: str, higher_is_better: bool) -> Score:
    """A user's score, whose scale is not known."""
    return Score(name, higher_is_better, form="#.5g", short=".4f")


#: By the names of the functions in ``metrics``.
METRICS = {
    score.name: score
    for score in (
        *(_ours(name, "dB") for name in ("psnr", "psnr_b")),
        *(_ours(name, form=".4f", short=".4f") for name in ("ssim", "ms_ssim")),
        _ours("ssimulacra2", "points"),
        _ours("l1", "gray levels", PEAK),
        *map(_ours, ("gbim", "edge_validity")),
        *(_ours(name, "gray levels²", PEAK**2) for name in ("mse", "bef", "mdd", "mdi", "mdc")),
    )
}
PSNR = METRICS["psnr"]


def measured(name: str, result: Tensor, plain: Tensor, reference: Tensor) -> Tensor:
    """A metric for each image. It gets those of the other images that it asks for.

    Of volumes ``(N, D, C, H, W)``, a score in dB is that of the whole, and any other is the mean
    over the slices. An empty slice would otherwise count as 120 dB.
    """
    if reference.ndim == 5 and METRICS[name].unit == "dB":
        result, plain, reference = map(folded, (result, plain, reference))
    metric, known = getattr(metrics, name), {"decoded": plain, "reference": reference}
    wanted = {key: known[key] for key in inspect.signature(metric).parameters if key in known}
    values = metric(result, **wanted)
    return values.mean(1) if reference.ndim == 5 else values


def titled(
    where: str, scores: Sequence[Score], values: Mapping[str, float], gain: Gain
) -> dict[str, float]:
    """The gain in the first score and all scores, by their titles in TensorBoard's HParams."""
    first = scores[0].with_unit
    titles = {first(f"Gain at {where}"): gain.mean}
    if gain.low <= gain.high:
        titles[first(f"interval from, at {where}")] = gain.low
        titles[first(f"interval to, at {where}")] = gain.high
    if gain.wins is not None:
        titles[f"wins at {where}"] = gain.wins
    return titles | {s.with_unit(f"{s.name} at {where}"): values[s.name] for s in scores}
