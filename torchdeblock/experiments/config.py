"""The options of ``evaluate`` and ``sweep``. Importing this does not import torch."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.config_file import parse_assignments
from torchdeblock.jobs.options import Coerced, Options, OrObject, Scope, at_least
from torchdeblock.jobs.run_options import (
    BY_NAME,
    DAMAGED,
    JPEG,
    MODULE,
    OWN_LOSS,
    PICTURES,
    RunOptions,
)

_MOST_VALUES = 1000

RANDOM = Scope("damage that the run makes itself")
_PREFILTER = Scope("--prefilter", lambda config: config.prefilter)
_OWN_METRICS = OrObject("Callable | Sequence[str | Callable] | Mapping[str, str | Callable]")


def _folders_marked(given: Any) -> Any:
    """A path stays a path as text, even if a filter has its name."""
    if isinstance(given, list | tuple):
        return [*map(_folders_marked, given)]
    return f"{os.fspath(given)}/" if isinstance(given, os.PathLike) else given


class TableFlags(Options, group="damage"):
    step: Annotated[list[float], DAMAGED, PICTURES] = []
    """JPEG with uniform quantization steps, such as 5 to 160."""
    multiplier: Annotated[list[float], DAMAGED, PICTURES] = []
    """JPEG with multiples of Annex K's tables."""
    subsampling: Annotated[str, JPEG] = "420"
    """444, 422, 420, 440 or 411."""
    seed: Annotated[int, at_least(0), RANDOM] = 0
    """Decides the noise, and the values that are drawn from ranges."""


class PrefilterFlags(Options, group="prefilter"):
    """Comparing modes of diffusion before JPEG instead."""

    prefilter: list[str] = []
    """Of linear, curvature, isotropic and anisotropic."""
    bpp: Annotated[list[float], _PREFILTER] = [0.25]
    """The rates, in bits per pixel."""
    k0: Annotated[list[float], _PREFILTER] = [1.0, 3.0]
    """How strong a gradient stops the flow, for isotropic and anisotropic."""


class ExperimentConfig(RunOptions, TableFlags):
    """What ``evaluate`` and ``sweep`` share."""

    quality: Annotated[list[float], DAMAGED, PICTURES] = []
    """JPEG qualities. With no damage at all, 10, 30 and 50."""
    metrics: Annotated[list[str], _OWN_METRICS, DAMAGED] = ["psnr", "psnr_b", "ssim"]
    """Of psnr, psnr_b, ssim, ms_ssim, ssimulacra2, mse, l1, bef, gbim, mdd, mdi, mdc and
    edge_validity, or my_module:score. The first decides the gain and what is best."""
    loss: Annotated[str | None, OWN_LOSS, DAMAGED] = None
    """A loss as tune takes it, to decide in the place of the first metric."""

    @property
    def tables(self) -> dict[str, list[float]]:
        """The values of each way to give JPEG its tables."""
        return {"jpeg": self.quality, "step": self.step, "multiplier": self.multiplier}


class EvaluateConfig(ExperimentConfig, PrefilterFlags):
    """Compare filters and presets on folders of images, or on clips."""

    command = "evaluate"

    filter: Annotated[list[str], MODULE, Coerced(_folders_marked), DAMAGED] = []
    """Names, chains like wiener+bilateral, my_module:MyFilter, or any of these with options like
    lowpass:size=7; my_module:function; or a folder of another program's outputs. Without it,
    all."""
    preset: Annotated[list[str], BY_NAME] = ["handcrafted", "tuned"]
    """Shipped presets' names, or files. Each is used with the filters that it belongs to."""
    page: Annotated[Path | None, DAMAGED] = None
    """Also write the results as this Markdown page."""


class SweepConfig(ExperimentConfig):
    """Score a filter on a grid of its parameters. Run it again to go on where it stopped."""

    command = "sweep"

    filter: Annotated[str, MODULE] = "bilateral"
    """A filter's name, several joined by +, or my_module:MyFilter."""
    grid: list[str] = []
    """The values of each parameter, as NAME=A,B,C or NAME=FIRST:LAST:COUNT. NAME/luma and
    NAME/chroma move one plane alone."""
    parameters: dict[str, list[Any]] = {}
    """The grid as a mapping, the form that a config file uses."""
    preset: Annotated[str, BY_NAME] = "handcrafted"
    """The values of the parameters that are not swept."""

    def axes(self) -> dict[str, list[Any]]:
        """The values of each swept parameter, each once."""
        axes = dict(self.parameters)
        for word in self.grid:
            name, _, text = word.partition("=")
            axes[name.replace("-", "_")] = _range(text) or [
                parse_assignments([f"value={value}"])["value"] for value in text.split(",") if value
            ]
        for name, values in axes.items():
            if not values:
                raise UsageError(f"no values for {name}; write NAME=A,B,C or NAME=FIRST:LAST:COUNT")
        return {name: [*{repr(v): v for v in values}.values()] for name, values in axes.items()}


def _range(text: str) -> list[float] | None:
    if ":" not in text:
        return None
    try:
        first, last, count = (
            kind(part) for kind, part in zip((float, float, int), text.split(":"), strict=True)
        )
    except ValueError:
        count = 0
    if not 2 <= count <= _MOST_VALUES:
        raise UsageError(
            f"cannot read {text!r}; write FIRST:LAST:COUNT, with 2 to {_MOST_VALUES} values"
        )
    # Six decimals, or six digits of values in tiny units.
    top = max(abs(first), abs(last))
    decimals = 5 - math.floor(math.log10(top)) if 0 < top < 0.01 else 6
    values = [round(first + (last - first) * n / (count - 1), decimals) for n in range(int(count))]
    return [int(value) for value in values] if all(value % 1 == 0 for value in values) else values
