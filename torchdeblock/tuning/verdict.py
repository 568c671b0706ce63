"""What a fit gained, and whether that is more than chance."""

from torchdeblock.reports.bjontegaard import saving_along
from torchdeblock.reports.charts import HANDCRAFTED, TUNED, grouped
from torchdeblock.reports.intervals import FEWEST_IMAGES, Gain, too_few
from torchdeblock.reports.scores import PSNR, Score, own_score
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.validation import Baseline, Each, Validation, Worst, means, where_nan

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
    if failed := [(run, result) for run, result in runs_of(outcome).items() if result.with_nan]:
        clauses = [f"for {run} on {where_nan(result)}" for run, result in failed]
        return f"There is a NaN {', and '.join(clauses)}, so the two cannot be compared."
    found = leads(outcome)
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


def worst_image(outcome: Outcome, run: str) -> tuple[str, Worst] | None:
    """Under any condition, after its label. Without originals no single image can be judged."""
    result = runs_of(outcome)[run]
    found = {} if result.estimate else result.worst
    return min(found.items(), key=lambda item: item[1].gain.merit, default=None)


def _paired(score: Score, own: Each, base: Each) -> dict[str, Gain]:
    return {label: score.paired(own[label][score.name], base[label][score.name]) for label in own}


def _psnr(each: Each) -> dict[str, float]:
    return {label: means(row)["psnr"] for label, row in each.items()}
