"""The options that ``tune``, ``evaluate`` and ``sweep`` share. This does not import torch."""

import json
import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.config_file import find_config, parse_assignments, read_config
from torchdeblock.jobs.damage_steps import listed
from torchdeblock.jobs.options import Options, OrObject, Scope, flag

# Ways to name the damage. With "codec", which adds to them, they are one setting.
_DAMAGES = ("quality", "step", "multiplier", "damage", "damaged")
MIXED_DAMAGE = "a video codec needs files as its data, and no damage for pictures"

DAMAGED = Scope("runs on damaged originals")
PICTURES = Scope("pictures")
CLIPS = Scope("clips")
MADE_DAMAGE = Scope("damage that the run makes itself")
JPEG = Scope("damage with a JPEG in it")
TABLES = Scope("damage that ends in a JPEG")
QUALITIES = Scope("runs with several qualities")
BY_NAME = Scope("filters that are given by name or class")
_CODEC = Scope("--codec", lambda options: options.codec)

IN_MEMORY = OrObject("Tensor | Sequence[Tensor] | Dataset")
OWN_LOSS = OrObject("Callable[[Tensor, Tensor], Tensor]")
MODULE = OrObject("nn.Module | type[nn.Module]")


class FilterFlags(Options, group="filter"):
    """How a filter is made."""

    project: Annotated[bool, BY_NAME] = False
    """End the filter with the projection into the quantization intervals."""
    set: Annotated[list[str], BY_NAME] = []
    """The arguments of the filter's constructor, as KEY=VALUE."""
    options: Annotated[dict[str, Any], BY_NAME] = {}
    """The arguments of the filter's constructor, as a mapping."""

    def filter_options(self) -> dict[str, Any]:
        """The arguments for the filter's constructor."""
        projection = {"project": True} if self.project else {}
        return self.options | parse_assignments(self.set) | projection


class DamageFlags(Options, group="damage"):
    """How the originals get damaged. Each value is a condition with its own results."""

    damage: Annotated[list[str], OrObject("Callable | Sequence[str | Callable]"), DAMAGED] = []
    """Chains such as 'jpeg:10-30 resize:0.75 jpeg:80', of jpeg:Q, webp:Q, avif:Q, jxl:Q,
    crop:X,Y, resize:FACTOR, shrink:FACTOR, blur:SIGMA, noise:SIGMA and a video CODEC:QP, which by
    itself means clips. A-B draws from a range."""
    damaged: Annotated[list[Path], IN_MEMORY, DAMAGED, PICTURES] = []
    """Your own damaged images instead, matched with --data by name."""
    codec: Annotated[str | None, DAMAGED] = None
    """Code the clips in --data with this video encoder, such as mpeg4, instead of JPEG."""
    qp: Annotated[list[int], DAMAGED, _CODEC] = [10, 15, 20]
    """The quantizer parameters for --codec."""
    size: Annotated[str | None, CLIPS] = None
    """WIDTHxHEIGHT of raw YUV clips whose names do not hold it."""

    @property
    def for_clips(self) -> bool:
        return bool(self.codec) or any(each.for_clips for each in listed(self.given("damage")))

    def check(self) -> None:
        super().check()
        if self.codec and not self.qp:
            raise UsageError("--qp needs at least one value")


class DataFlags(Options, group="data"):
    """How data other than 8-bit pictures is taken."""

    value_range: Annotated[tuple[float, float] | None, DAMAGED, PICTURES] = None
    """Black and white in the data's units, such as -1000 3000. Noise and each σ are then in those
    units too. Without it, 0 and 1 for floats, and the type's range for whole numbers."""
    volumes: Annotated[bool, DAMAGED, PICTURES] = False
    """Take a TIFF's pages as slices, and arrays as (D, H, W) or (C, D, H, W), as a filter with
    dims=3 always does. Other filters go slice by slice."""

    @property
    def level(self) -> float:
        """One gray level in the data's units."""
        black, white = self.value_range or (0, 255)
        return (white - black) / 255

    def check(self) -> None:
        super().check()
        if not 0 < self.level < math.inf:
            raise UsageError(
                f"--value-range must be black and then a higher white, got {self.value_range}"
            )


class RunOptions(FilterFlags, DamageFlags, DataFlags):
    """A run on damaged originals, which a config file can describe."""

    data: Annotated[list[Path], IN_MEMORY] = []
    """Original images, clips, or folders of them. Without it, scikit-image's photos."""
    baseline: Annotated[str | None, DAMAGED] = None
    """The filter that gains are measured from, such as wiener or 'wiener handcrafted', in place of
    no filter."""
    logdir: Path | None = None
    """Where the results go. Without it, the command uses a folder in runs."""
    config: Path | None = None
    """A YAML file of these keys, or a shipped one's name."""
    device: str = "cpu"
    """cpu, cuda, cuda:N, mps, or auto for a GPU if there is one."""

    @property
    def folder(self) -> Path:
        """The logdir, or where the command writes without one."""
        return self.logdir or Path("runs", self.command)

    def as_command(self) -> str:
        """The command line that gives these options, but for the logdir."""
        words = ["torchdeblock", self.command]
        for name in self.declared():
            if name != "logdir" and (name in self.flags or name in self.objects):
                words += _as_words(name, self.flags.get(name, "(from Python)"))
        return shlex.join(words)

    @classmethod
    def _values(cls, flags: Mapping[str, Any], objects: Mapping[str, Any]) -> Mapping[str, Any]:
        """Flags, and the objects that stand for flags, override the file of ``--config``."""
        return cls._merged(cls._file(flags), {**flags, "objects": objects})

    @classmethod
    def _file(cls, flags: Mapping[str, Any]) -> dict[str, Any]:
        return read_config(find_config(flags["config"]), cls) if flags.get("config") else {}

    @classmethod
    def _merged(cls, *sources: Mapping[str, Any]) -> dict[str, Any]:
        """Later sources override earlier ones. One that names a damage replaces all of theirs."""
        values: dict[str, Any] = {}
        for source in sources:
            if any(source.get(name) or name in source.get("objects", ()) for name in _DAMAGES):
                values |= {name: [] for name in _DAMAGES if name in cls.declared()}
                values["codec"] = None
            values |= source
        return values


def _as_words(name: str, value: Any) -> list[str]:
    """One option as the words of a command line.

    >>> _as_words("quality", [10.0, 20.5]), _as_words("ranges", False)
    (['--quality', '10', '20.5'], ['--no-ranges'])
    """
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if isinstance(value, dict):
        return ["--set", *(f"{key}={json.dumps(v, default=str)}" for key, v in value.items())]
    items = value if isinstance(value, list | tuple) else [value]
    return [flag(name), *(f"{v:.15g}" if isinstance(v, float) else str(v) for v in items)]
