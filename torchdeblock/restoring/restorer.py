"""Restoring one file after another with the same options."""

import shutil
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path

import torch
from torch import nn

from torchdeblock.codec.tables import quality_tables
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import fast_autocast
from torchdeblock.filters.learned.layers import Conv
from torchdeblock.io.image_writer import write_picture
from torchdeblock.io.images import read_picture
from torchdeblock.io.jpeg_reader import is_jpeg, read_jpeg_file
from torchdeblock.io.kinds import is_video
from torchdeblock.io.picture import Picture
from torchdeblock.jobs import ranks
from torchdeblock.jobs.batch import Job, Result
from torchdeblock.jobs.files import atomic_path, is_stream
from torchdeblock.jobs.formats import JPEG_SUFFIXES, OUTPUT_SUFFIXES, ImageFormat
from torchdeblock.layer.filter import Filter
from torchdeblock.presets.registry import filter_class, is_shipped
from torchdeblock.presets.store import create, owner_of
from torchdeblock.presets.trial import check_makes_pictures
from torchdeblock.restoring import config
from torchdeblock.restoring.config import RestoreOptions
from torchdeblock.restoring.photos import Restored, restore_coded, restore_picture

DEFAULT_FILTER, VIDEO_FILTER = "learned", "temporal"
QUICK_VIDEO_FILTER, QUICK_VIDEO_PRESET = "fuzzy", "video"
NOT_A_FILTER = (
    "{} is not a td.Filter, which restore needs to work in tiles and from tables; "
    "derive it from td.Filter, or call it on the pixels yourself"
)


class Restorer:
    """The filters that the options ask for, or ``model`` if one is given."""

    def __init__(self, options: RestoreOptions, model: Filter | None = None) -> None:
        if model is not None and not isinstance(model, Filter):
            raise UsageError(NOT_A_FILTER.format(type(model).__name__))
        if options.quality is not None:
            quality_tables(options.quality)
        self.options, self._given, self._choice = options, model, None
        if options.encoder is not None:
            from torchdeblock.io.video.choice import Choice  # PyAV is optional.

            self._choice = Choice.of(options.encoder)
        self.device = ranks.choose_device(options.device)
        self.name = options.filter or owner_of(options.preset or "tuned")
        self.model = model or self._create(self.name or DEFAULT_FILTER, options.preset or "tuned")

    @cached_property
    def video_model(self) -> Filter:
        """The filter for predictive video, whose frames lie in no quantization intervals."""
        preset = self.options.preset
        if self._given or self.name not in (None, QUICK_VIDEO_FILTER):
            return self.model
        if self.name is None and preset in (None, "tuned"):
            return self._create(VIDEO_FILTER, "tuned")
        return self._create(QUICK_VIDEO_FILTER, preset or QUICK_VIDEO_PRESET)

    def ending(self, source: Path) -> str:
        """The ending of a file's name in an output folder."""
        suffix = source.suffix.lower()
        if not is_video(source):
            return OUTPUT_SUFFIXES[self.options.format or "png"][0]
        if self.options.video_format:
            return f".{self.options.video_format}"
        return suffix if suffix in (".y4m", ".yuv") and not self._choice else ".mkv"

    def image_format(self, target: Path) -> ImageFormat:
        if is_stream(target):
            raise UsageError(f"only a video can go to a pipe such as {target}; give a file's name")
        chosen, suffix = self.options.format, target.suffix.lower()
        fitting = [name for name, suffixes in OUTPUT_SUFFIXES.items() if suffix in suffixes]
        if not fitting:
            raise UsageError(f"cannot write a picture as {target}; use .png, .tif, .webp or .jpg")
        if chosen and chosen not in fitting:
            raise UsageError(
                f"--format {chosen} does not fit the name {target}; drop or change one"
            )
        return chosen or fitting[0]

    def precision(self) -> AbstractContextManager[object]:
        return fast_autocast(self.device, self.options.bfloat16)

    def note_idle(self, sources: Sequence[Path | None], *, named_output: bool) -> None:
        """Name the flags that have no effect on some sources. One that is no file is None."""
        suffixes = [source.suffix.lower() if source else None for source in sources]
        count, videos = len(sources), sum(is_video(source) for source in sources if source)
        within = {
            config.PICTURES: count - videos,
            config.PICTURE_FILES: count - videos - suffixes.count(None),
            config.JPEG_FILES: sum(suffix in JPEG_SUFFIXES for suffix in suffixes),
            config.VIDEO: videos,
            config.RAW_VIDEO: suffixes.count(".yuv"),
            config.VIDEO_TO_FOLDER: 0 if named_output else videos,
            config.NETWORK: count if _has_network(self.model) else 0,
            config.FAST_BFLOAT16: count if isinstance(self.precision(), torch.autocast) else 0,
        }
        self.options.note_idle(within, count)

    def picture(self, path: Path, *, deep: bool) -> Restored:
        """The picture in a file, restored but not yet upright. ``deep`` keeps it in floats."""
        limit, quality = self.options.max_megapixels, self.options.quality
        jpeg = read_jpeg_file(path, limit, salvage=self.options.salvage) if is_jpeg(path) else None
        if jpeg and jpeg.coded:
            deep_source = jpeg.coded.precision > 8
            dtype = torch.float32 if deep or deep_source else torch.uint8
            with self.precision():
                channels, notes = restore_coded(jpeg.coded, self.model, quality, dtype)
            picture = Picture(channels, metadata=jpeg.metadata)
            return Restored(picture, (*jpeg.notes, *notes), True, deep_source)
        picture = read_picture(path, limit)
        if jpeg and quality is None:
            note = "a lossless JPEG has no artifacts of its own, so it is unchanged"
            return Restored(picture, (note,), False, picture.channels.is_floating_point())
        with self.precision():
            return restore_picture(picture, self.model, quality, deep)

    def __call__(self, job: Job) -> Result:
        if is_video(job.source):
            return self._video(job)
        kind = self.image_format(job.target)
        return self.write(self.picture(job.source, deep=kind == "png16"), job, kind)

    def write(self, restored: Restored, job: Job, kind: ImageFormat) -> Result:
        picture, notes = restored.picture, list(restored.notes)
        if not restored.changed and picture.format == kind:
            with atomic_path(job.target) as partial:
                shutil.copyfile(job.source, partial)
            return Result("unchanged", notes[-1])  # The copy has all that other notes miss.
        notes += write_picture(
            picture.turned_upright(), job.target, kind, deep=restored.deep_source
        )
        return Result("done" if restored.changed else "unchanged", "; ".join(notes))

    def _video(self, job: Job) -> Result:
        from torchdeblock.io.video import open_video  # PyAV is optional.
        from torchdeblock.io.video.piece import Piece
        from torchdeblock.restoring.videos import restore_video

        options, piece = self.options, Piece.of(self.options.start, self.options.duration)
        with (
            open_video(job.source, options.size, options.max_megapixels, piece) as reader,
            self.precision(),
        ):
            has_tables = reader.codec == "mjpeg" and options.qp is None
            model = self.model if has_tables else self.video_model
            try:
                changed, notes = restore_video(reader, job.target, model, options.qp, self._choice)
            except BrokenPipeError:  # The program that reads it has had enough.
                return Result()
        if options.bfloat16 and _has_network(self.model) and not _has_network(model):
            notes.append("--bfloat16 is ignored: its filter has no network")
        return Result("done" if changed else "unchanged", "; ".join(notes))

    def _create(self, name: str, preset: str) -> Filter:
        if not all(issubclass(filter_class(member), Filter) for member in name.split("+")):
            raise UsageError(NOT_A_FILTER.format(name))
        model = create(name, preset)
        if Path(preset).exists() and all(is_shipped(filter_class(n)) for n in name.split("+")):
            check_makes_pictures(model, preset)
        model.strength = self.options.strength  # Someone's own constructor may not take it.
        return model.to(self.device)


def _has_network(model: nn.Module) -> bool:
    return any(isinstance(part, Conv | nn.Conv2d | nn.Linear) for part in model.modules())
