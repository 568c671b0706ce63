"""``torchdeblock.restore``."""

import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.core import randomness
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.tensors import check_pixels, from_levels, restore_dtype, to_levels
from torchdeblock.core.value_range import from_unit, range_for, to_unit
from torchdeblock.io.kinds import is_video
from torchdeblock.io.picture import Picture
from torchdeblock.jobs.batch import Job, check_free
from torchdeblock.jobs.keywords import from_keywords, with_keywords
from torchdeblock.layer.filter import Filter
from torchdeblock.restoring.config import RestoreOptions
from torchdeblock.restoring.photos import restore_coded, restore_picture
from torchdeblock.restoring.restorer import Restorer

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


@with_keywords(RestoreOptions)
@randomness.unmoved()
def restore(
    source: PathLike | Coded | Tensor,
    output: PathLike | None = None,
    *,
    filter: str | Filter | None = None,
    overwrite: bool = False,
    **flags: Any,
) -> Tensor | None:
    """Remove the artifacts from a file, a ``Coded`` or pixels, in tiles and without gradients.

    Args:
        source: a picture or video file, a ``Coded``, or pixels ``(..., C, H, W)``.
        output: a file to write the restored file to. A video needs one.
        filter: a filter's name, or a filter that is ready to use.
        overwrite: replace ``output`` if it exists.

    Returns:
        Gray or RGB pixels: for a file upright and float32, otherwise like the source's. None for
        a video. Notes, such as that a picture was never compressed, go to ``logging``.
    """
    options = from_keywords(RestoreOptions, {"filter": filter, **flags})
    model = options.objects.get("filter")
    if model is not None and options.flags.keys() & {"preset", "strength", "device"}:
        raise UsageError("a filter that is passed in brings its own preset, strength and device")
    restorer = Restorer(options, model)
    sources = [None if isinstance(source, Coded | Tensor) else Path(source)]
    restorer.note_idle(sources, named_output=True)
    if isinstance(source, Coded | Tensor):
        if output is not None:
            raise UsageError("output goes with a file as the source; save the returned pixels")
        return _restore_in_memory(source, restorer)
    try:
        return _restore_path(Path(source), output, restorer, overwrite)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _restore_in_memory(source: Coded | Tensor, restorer: Restorer) -> Tensor:
    """Forensics reads pixels in [0, 1], so they go there from the filter's range, and back."""
    model, quality = restorer.model, restorer.options.quality
    with restorer.precision():
        if isinstance(source, Coded):
            channels, notes = restore_coded(source, model, quality, source.dtype)
            for note in notes:
                logger.warning("an image: %s", note)
            pixels = Picture(channels).pixels.to(source.device)
            return from_unit(pixels, model.value_range or source.value_range)
        check_pixels(source)
        unit = to_unit(source.detach(), model.value_range)
        images = unit.reshape(-1, *source.shape[-3:])
        results = [restore_picture(Picture(image), model, quality, deep=False) for image in images]
    for note in dict.fromkeys("; ".join(result.notes) for result in results if result.notes):
        logger.warning("an image: %s", note)
    each = [result.picture.channels.to(source.device) for result in results]
    restored = torch.stack(each).reshape(source.shape) if each else unit
    moved = from_unit(restored, range_for(source.dtype, model.value_range))
    if not source.is_floating_point():
        return restore_dtype(moved.float(), source.dtype)
    return moved.to(source.dtype).where(restored != unit, source.detach())


def _restore_path(
    source: Path, output: PathLike | None, restorer: Restorer, overwrite: bool
) -> Tensor | None:
    job = None if output is None else Job(source, Path(output))
    if job:
        check_free(job, overwrite)
    if is_video(source):
        if job is None:
            raise UsageError("a video is restored to a file; give the output's path")
        if note := restorer(job).note:
            logger.warning("%s: %s", source, note)
        return None
    kind = restorer.image_format(job.target) if job else "png"
    restored = restorer.picture(source, deep=True)
    if note := restorer.write(restored, job, kind).note if job else "; ".join(restored.notes):
        logger.warning("%s: %s", source, note)
    pixels = restored.picture.turned_upright().pixels
    return pixels if pixels.is_floating_point() else from_levels(to_levels(pixels), torch.float32)
