"""The options of ``compress``. Importing this does not import torch."""

from typing import Annotated, Literal

from torchdeblock.core.errors import UsageError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS
from torchdeblock.jobs.options import POSITIVE, Coerced, Options, Range, Scope

LossName = Literal["psnr", "ms-ssim", "ssimulacra2"]
Indices = Literal["optimized", "rounded"]
Prefilter = Literal["linear", "curvature", "isotropic", "anisotropic"]

_LARGEST_SCALE = 50


def _is_scale(scale: str) -> bool:
    try:
        return scale in ("t1", "t2") or 0 <= float(scale) <= _LARGEST_SCALE
    except ValueError:
        return False


_SCALE = Range(f"t1, t2 or 0 to {_LARGEST_SCALE}", _is_scale)
_SCORE = Range("0 or more and under 100", lambda score: 0 <= score < 100)
_PREFILTER = Scope("--prefilter", lambda options: options.prefilter)
_EDGE_STOPPING = Scope(
    "--prefilter isotropic and anisotropic",
    lambda options: options.prefilter in ("isotropic", "anisotropic"),
)
_SEARCH = Scope(
    "learned tables and --indices optimized",
    lambda options: options.table_name == "learned" or options.optimize,
)


class CodingFlags(Options, group="coding"):
    """How the file is coded."""

    subsampling: str | None = None
    """444, 422, 420, 440 or 411. Default: the better of 420 and 444 for each image."""
    tables: str | None = None
    """standard, flat, learned, or a file from tune --filter jpeg. Default: learned, and standard
    with --prefilter."""
    indices: Indices | None = None
    """Choose indices for rate and distortion, or round. Default: rounded with standard tables."""


class PrefilterFlags(Options, group="prefilter"):
    """Smoothing before JPEG."""

    prefilter: Prefilter | None = None
    """Diffuse the image before coding it."""
    scale: Annotated[str | None, _SCALE, _PREFILTER] = None
    """The diffusion's scale: t1 (best PSNR, the default), t2 (smoothest at no loss of PSNR) or a
    number."""
    k0: Annotated[float | None, POSITIVE, _EDGE_STOPPING] = None
    """The gradient at which diffusion stops, in multiples of the image's mean one. Default: 1."""


class CompressOptions(CodingFlags, PrefilterFlags):
    command = "compress"

    bpp: Annotated[float | None, POSITIVE] = None
    """The budget in bits per pixel, for the whole file."""
    max_bytes: Annotated[int | None, POSITIVE, Coerced(int)] = None
    """The budget in bytes."""
    quality: float | None = None
    """The budget is the size of plain JPEG at this libjpeg quality."""
    score: Annotated[float | None, _SCORE] = None
    """The smallest file with this SSIMULACRA 2 score. 70 is good, and 90 looks like the original.
    A budget is then a ceiling."""
    loss: Annotated[LossName | None, _SEARCH] = None
    """What the tables, the indices and the layout aim for. Default: psnr, and ssimulacra2 with
    --score."""
    progressive: bool = False
    """Write a progressive file, which is mostly a little smaller and shows early as it loads."""
    metadata: bool = True
    """Keep EXIF, XMP, IPTC, texts, the colour profile and the resolution, within the budget."""
    max_megapixels: Annotated[float, POSITIVE] = DEFAULT_MAX_MEGAPIXELS
    """Refuse larger pictures."""
    device: Annotated[str, Coerced(str)] = "cpu"
    """cpu, cuda, cuda:N, mps or auto: where to score and to prefilter. The CPU codes the file."""

    @property
    def loss_name(self) -> LossName:
        return self.loss or ("psnr" if self.score is None else "ssimulacra2")

    @property
    def table_name(self) -> str:
        return str(self.tables or ("standard" if self.prefilter else "learned"))

    @property
    def optimize(self) -> bool:
        return self.indices == "optimized" if self.indices else self.table_name != "standard"

    def check(self) -> None:
        super().check()
        budgets = sum(value is not None for value in (self.bpp, self.max_bytes, self.quality))
        if budgets > 1 or not (budgets or self.score is not None):
            raise UsageError("give exactly one of --bpp, --max-bytes and --quality, or --score")
        if self.score is not None and self.prefilter:
            raise UsageError("--prefilter searches at a fixed size; give --bpp instead of --score")
