"""The options of ``tune``. Importing this does not import torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from torchdeblock.core.errors import UsageError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS
from torchdeblock.jobs.config_file import read_config, shipped_config
from torchdeblock.jobs.options import (
    FRACTION,
    POSITIVE,
    Options,
    Range,
    Scope,
    at_least,
    at_most,
    flag,
)
from torchdeblock.jobs.run_options import (
    DAMAGED,
    JPEG,
    MADE_DAMAGE,
    MODULE,
    OWN_LOSS,
    PICTURES,
    QUALITIES,
    TABLES,
    RunOptions,
)

# A run's settings, in its logdir.
CONFIG = "run.yaml"
# The filter that was tuned together with tables.
POST_FILTER_PRESET = "tuned-filter.json"

PICTURES_OR_TEMPORAL = Scope("pictures and the filter temporal")
_WORKERS = Range("0 to 64", lambda count: 0 <= count <= 64)
_RATE = Scope("--before-jpeg and --filter jpeg", lambda c: c.before_jpeg or c.filter == "jpeg")
_ALONE = Scope("--damaged with no --data", lambda config: config.without_originals)
REFERENCES = Scope("runs with originals or JPEG pictures")


class StartFlags(Options, group="filter"):
    preset: str = "handcrafted"
    """The parameters to start from: a shipped preset's name or a file."""
    freeze: list[str] = []
    """Parts that stay as they are, such as luma of a network, or one parameter's name."""


class TableFlags(Options, group="damage"):
    subsampling: Annotated[list[str], JPEG] = ["420"]
    """Chroma layouts to train on; the first is also the one reported."""
    between: Annotated[bool, QUALITIES] = False
    """Also train on the qualities between the listed ones."""
    other_tables: Annotated[float, FRACTION, TABLES] = 0.0
    """The fraction of crops coded with flat, scaled or perturbed tables."""


class NoiseFlags(Options, group="damage"):
    noise: Annotated[list[float], at_least(0), _ALONE] = []
    """The σ of the noise in --damaged, where there is no --data: in gray levels, or in the units of
    --value-range. Two values are its σ at black and at white. Without it, it is estimated."""


class CropFlags(Options, group="crop"):
    """What a training step sees."""

    batch: Annotated[int, at_least(1)] = 5
    """Crops in a training step, over all ranks together."""
    crop: Annotated[int, at_least(8)] = 192
    """The side of a crop, in pixels."""
    cube: Annotated[int, at_least(4), DAMAGED, PICTURES] = 32
    """For a filter with dims=3, the side of a crop in voxels, unless --crop is smaller."""
    patch: Annotated[int | None, DAMAGED, PICTURES, MADE_DAMAGE] = None
    """Damage squares of this side and cut many crops from each: faster for chains of damage.
    The filter then gets pixels, with no table."""
    drawn: Annotated[float, FRACTION, MADE_DAMAGE] = 0.0
    """The fraction of crops that are drawn text, line art and screenshots."""
    colour: Annotated[float | None, FRACTION, PICTURES, MADE_DAMAGE] = None
    """The fraction of batches in colour. Without it, the fraction of the images that are."""
    recolour: Annotated[bool, PICTURES, MADE_DAMAGE] = False
    """Vary the crops' contrast and colours."""
    workers: Annotated[int | None, _WORKERS] = None
    """Processes that prepare batches ahead, for each rank. The result does not depend on them.
    None is up to 4 with a GPU on Linux, and otherwise 0."""


class OptimizerFlags(Options, group="optimizer"):
    """How the parameters move."""

    optimizer: Literal["adam", "muon"] = "adam"
    """muon updates a network's matrices with Muon, and the rest with Adam."""
    lr: Annotated[float | None, POSITIVE, at_most(1e6)] = None
    """The learning rate, which falls linearly to 0. None is 0.04, or 0.003 for a network."""
    smoothing: Annotated[float, at_least(0), at_most(1e6)] = 0.3
    """How strongly each parameter's curve over quality is kept from bending. 0 turns it off."""
    balance: Annotated[bool, DAMAGED, PICTURES_OR_TEMPORAL, REFERENCES] = False
    """Divide each crop's loss by its MSE with no filter, so that all qualities count alike."""
    teacher: Annotated[str | None, DAMAGED, PICTURES, REFERENCES] = None
    """Another preset of the filter, such as best, whose output the fit mostly aims at. It is a
    steadier target than the originals."""
    bfloat16: Annotated[bool, DAMAGED, PICTURES_OR_TEMPORAL, REFERENCES] = False
    """Train a network under bfloat16 autocast, where the device is faster with it."""


class ValidationFlags(Options, group="validation"):
    """How the result is scored."""

    validations: Annotated[int, at_least(1)] = 8
    """How many times to validate and save a checkpoint, after the start."""
    validation_images: Annotated[int, at_least(1)] = 12
    """The most images to set aside; never more than a quarter of them."""
    validation_size: Annotated[int, at_least(8), PICTURES] = 320
    """Validate on the middle of each image, up to this many pixels a side."""
    ranges: Annotated[bool, DAMAGED] = True
    """At the end, find how far each parameter can move before it costs 0.01 dB."""


class EncoderFlags(Options, group="encoder"):
    """Tuning what comes before the file."""

    before_jpeg: bool = False
    """Fit diffusion as a filter before compression, at the rate of --bpp."""
    bpp: Annotated[list[float], POSITIVE, _RATE] = [0.25]
    """Bits per pixel, for --before-jpeg and --filter jpeg."""
    post_filter: str | None = None
    """With --filter jpeg, a filter to tune together with the tables."""


class TuneConfig(
    RunOptions,
    StartFlags,
    TableFlags,
    NoiseFlags,
    CropFlags,
    OptimizerFlags,
    ValidationFlags,
    EncoderFlags,
):
    """Fit a filter's parameters to your images by gradient descent.

    The defaults shown are those of the given --filter and --config.
    """

    command = "tune"

    filter: Annotated[str, MODULE] = "bilateral"
    """A filter's name, several joined by +, my_module:MyFilter, or jpeg to learn tables."""
    quality: Annotated[list[float], DAMAGED, PICTURES] = [10, 30, 50, 75, 90]
    """The JPEG qualities to fit and report. Short for --damage jpeg:Q ..."""
    loss: Annotated[str, OWN_LOSS] = "psnr"
    """mse, l1, psnr, psnr-b, bef, ssim, ms-ssim, ssimulacra2, or a mix like 'psnr + 20*ssim'."""
    steps: Annotated[int, at_least(0)] = 200
    """The number of training steps."""
    resume: bool = False
    """Go on from the checkpoint in the logdir, with the settings saved there."""
    seed: Annotated[int, at_least(0)] = 0
    """Decides the validation split and every crop."""

    @property
    def folder(self) -> Path:
        return self.logdir or Path("runs", self.filter.replace(":", "."))

    @property
    def without_originals(self) -> bool:
        damaged = bool(self.damaged) or "damaged" in self.objects
        return damaged and not self.data and "data" not in self.objects

    def check(self) -> None:
        super().check()
        if len(self.noise) > 2 or (self.noise and not any(self.noise)):
            raise UsageError("--noise takes one σ above 0, or the σ at black and the σ at white")
        if self.patch is not None and self.patch < self.crop:
            raise UsageError(f"--patch must be at least --crop, {self.crop}; got {self.patch}")
        sizes = {"--batch × --crop²": self.batch * self.crop**2, "--patch²": (self.patch or 0) ** 2}
        for name, pixels in sizes.items():
            if pixels > DEFAULT_MAX_MEGAPIXELS * 1e6:
                raise UsageError(
                    f"{name} is {pixels / 1e6:.4g} megapixels, over the limit of "
                    f"{DEFAULT_MAX_MEGAPIXELS:g}; lower it"
                )
        for name in ("subsampling", "bpp"):
            if not getattr(self, name):
                raise UsageError(f"{flag(name)} needs at least one value")

    @classmethod
    def _values(cls, flags: Mapping[str, Any], objects: Mapping[str, Any]) -> Mapping[str, Any]:
        """Flags override a resumed run's settings, then --config, then the filter's own config."""
        files, given = [cls._file(flags)], {**flags, "objects": objects}
        asked = cls(**cls._merged(*files, given))
        if asked.resume:
            files.append(asked._resumed())
            asked = cls(**cls._merged(*files, given))
        return cls._merged(asked._filters_own(), *files, given)

    def _resumed(self) -> dict[str, Any]:
        if not (self.folder / CONFIG).exists():
            raise UsageError(f"{self.folder} holds no run to resume; check --logdir")
        values = read_config(self.folder / CONFIG, type(self))
        if missing := sorted(values.get("objects", {}).keys() - self.objects.keys()):
            raise UsageError(
                f"the run in {self.folder} got its {' and '.join(missing)} from Python; "
                "pass the same to td.tune(..., resume=True)"
            )
        return values

    def _filters_own(self) -> dict[str, Any]:
        """The shipped config of the filter, or of the first in a chain, for this kind of run."""
        first = self.filter.split("+")[0]
        use = "-video" if self.for_clips else "-before-jpeg" if self.before_jpeg else ""
        path = shipped_config(first + use) or shipped_config(first)
        values = {} if path is None else read_config(path, type(self))
        is_module = not isinstance(self.objects.get("filter", type), type)
        if is_module or first != self.filter:
            values.pop("options", None)
        if is_module:  # It brings its own.
            values.pop("project", None)
        return values | {"filter": self.filter}
