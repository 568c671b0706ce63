"""Notes on the flags of ``restore`` that have no effect on some of its inputs."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn

from torchdeblock.core.tensors import fast_autocast
from torchdeblock.filters.learned.layers import Conv
from torchdeblock.jobs.formats import JPEG_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.restoring import config


def note_idle_flags(
    options: config.RestoreOptions,
    model: nn.Module,
    sources: Sequence[Path | None],
    *,
    named_output: bool,
) -> None:
    """Count the sources that each flag applies to. A source that is no file is None."""
    suffixes = [source.suffix.lower() if source else None for source in sources]
    count, videos = len(sources), sum(suffix in VIDEO_SUFFIXES for suffix in suffixes)
    precision = fast_autocast(torch.device(options.device), options.bfloat16)
    within = {
        config.PICTURES: count - videos,
        config.PICTURE_FILES: count - videos - suffixes.count(None),
        config.JPEG_FILES: sum(suffix in JPEG_SUFFIXES for suffix in suffixes),
        config.VIDEO: videos,
        config.RAW_VIDEO: suffixes.count(".yuv"),
        config.VIDEO_TO_FOLDER: 0 if named_output else videos,
        config.NETWORK: count if has_network(model) else 0,
        config.FAST_BFLOAT16: count if isinstance(precision, torch.autocast) else 0,
    }
    options.note_idle(within, count)


def has_network(model: nn.Module) -> bool:
    return any(isinstance(part, Conv | nn.Conv2d | nn.Linear) for part in model.modules())
