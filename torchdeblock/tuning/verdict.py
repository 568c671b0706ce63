"""What a fit gained, and whether that is more than chance."""

import math

from torchdeblock.reports.bjontegaard import saving_along
from torchdeblock.reports.charts import HANDCRAFTED, TUNED, grouped
from torchdeblock.reports.intervals import FEWEST_IMAGES, Gain, too_few
from torchdeblock.reports.scores import PSNR, Score, own_score
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.validation import Baseline, Each, Validation, means

_LOSS = own_score("loss", higher_is_better=False)
_BEATS, _LOSES = "beats handcrafted beyond chance", "is worse than handcrafted beyond chance"
_UNSURE = "cannot be told from handcrafted"


def runs_of(outcome: Outcome) -> dict[str, Validation]:
    return {HANDCRAFTED: outcome.handcrafted, TUNED: outcome.tuned}


def baseline_of(handcrafted: Validation) -> Baseline:
    """An encoder is measured from its handcrafted self."""
    return handcrafted.baseline or Baseline(HANDCRAFTED, handcrafted.each)


def gains(result: Validation, handcrafted: Validation) -> dict[str, Gain]:
    """By condition, the PSNR above the baseline."""
    return _paired(PSNR, result.each, baseline_of(handcrafted).each)


def aim_of(outcome: Outcome) -> Score:
    return PSNR if outcome.aim == PSNR.name else _LOSS


def leads(outcome: Outcome) -> dict[str, Gain]:
    """By condition, how far tuned is ahead of handcrafted in what it was fitted for."""
    return _paired(aim_of(outcome), outcome.tuned.each, outcome.handcrafted.each)


def rate_savings(outcome: Outcome) -> dict[str, float]:
    """By run, at equal PSNR. There are none without enough bit rates."""
    baseline = baseline_of(outcome.handcrafted)
    return {
        run: saving_along(outcome.rates, _psnr(result.each), _psnr(baseline.each))
        for run, result in runs_of(outcome).items()
        if outcome.rates and run != baseline.name
    }


def verdict(outcome: Outcome) -> str:
    """One sentence on whether tuned beats handcrafted."""
    found = leads(outcome)
    if undefined := [label for label, gain in found.items() if math.isnan(gain.mean)]:
        return f"A validation image gives NaN at {', '.join(undefined)}; evaluate names the file."
    images = min(gain.images for gain in found.values())
    if images < FEWEST_IMAGES:
        return (
            f"For validation, {too_few(images)} whether tuned beats handcrafted; "
            f"it takes {FEWEST_IMAGES} or more."
        )

    def finding(label: str) -> str:
        return _BEATS if found[label].low > 0 else _LOSES if found[label].high < 0 else _UNSURE

    clauses = [f"{words} at {', '.join(own)}" for words, own in grouped(found, finding).items()]
    score = "PSNR" if outcome.aim == PSNR.name else "the loss"
    return f"In {score} on {images} validation images, tuned {', and '.join(clauses)}."


def _paired(score: Score, own: Each, base: Each) -> dict[str, Gain]:
    return {label: score.paired(own[label][score.name], base[label][score.name]) for label in own}


def _psnr(each: Each) -> dict[str, float]:
    return {label: means(row)["psnr"] for label, row in each.items()}
