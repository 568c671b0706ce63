"""What a fit found, as plain data."""

from dataclasses import dataclass, field

from torchdeblock.data.damage import Condition
from torchdeblock.tuning.ranges import Ranges
from torchdeblock.tuning.validation import Validation


@dataclass(frozen=True)
class Outcome:
    """The validation results at both ends of a fit, and how far it came.

    Attributes:
        name: the filter's.
        handcrafted: the results with the filter's own values, or a network's starting weights.
        tuned: those of the best state.
        improved: whether that beats the state that the fit started from.
        units: of the parameters that have one.
        ranges: where each scalar parameter scores within 0.01 dB of the best state.
        aim: the score that tells which of the two is better: ``psnr``, or ``loss``.
        rates: by label, the bits per pixel, if there are enough for a rate saving.
    """

    name: str
    conditions: list[Condition]
    handcrafted: Validation
    tuned: Validation
    steps: int
    improved: bool
    units: dict[str, str] = field(default_factory=dict)
    ranges: Ranges = field(default_factory=dict)
    aim: str = "psnr"
    rates: dict[str, float] = field(default_factory=dict)
