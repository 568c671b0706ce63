"""The options of ``restore``. Importing this does not import torch."""

from typing import Annotated

from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS
from torchdeblock.jobs.formats import ImageFormat, VideoFormat
from torchdeblock.jobs.options import (
    POSITIVE,
    Coerced,
    Options,
    OrObject,
    Range,
    Scope,
    at_least,
)

PICTURES = Scope("pictures")
PICTURE_FILES = Scope("picture files")
JPEG_FILES = Scope("JPEG files")
VIDEO = Scope("video")
RAW_VIDEO = Scope("raw .yuv video")
VIDEO_TO_FOLDER = Scope("videos that go to a folder")
NETWORK = Scope("filters with a network")
FAST_BFLOAT16 = Scope("devices that are faster with it")

_QP = Range("above 0 and at most 128", lambda qp: 0 < qp <= 128)
_LIMIT = Range("above 0", lambda limit: limit > 0)  # Infinity turns it off.


class PictureFlags(Options, group="picture"):
    """For pictures."""

    quality: Annotated[float | None, PICTURES] = None
    """The libjpeg quality that did the damage, in the place of the estimate."""
    salvage: Annotated[bool, JPEG_FILES] = False
    """Restore what there is of a truncated or damaged JPEG, and say how much is missing."""


class VideoFlags(Options, group="video"):
    """For video."""

    video_format: Annotated[VideoFormat | None, VIDEO_TO_FOLDER] = None
    """The format of videos in an output folder. Default: lossless mkv; y4m and yuv stay so."""
    encoder: Annotated[str | None, VIDEO] = None
    """FFmpeg's name of a video encoder, and its settings, such as 'libx265 crf=18' or libsvtav1."""
    qp: Annotated[float | None, _QP, VIDEO] = None
    """A video's quantizer parameter (H.263's: half the step), in the place of the stream's own."""
    size: Annotated[str | None, RAW_VIDEO] = None
    """WIDTHxHEIGHT of raw 4:2:0 .yuv files whose names do not hold it."""
    start: Annotated[float | None, at_least(0), VIDEO] = None
    """Restore a video from this many seconds on."""
    duration: Annotated[float | None, POSITIVE, VIDEO] = None
    """Restore only this many seconds of a video."""


class MachineFlags(Options, group="machine"):
    """Speed and memory."""

    device: Annotated[str, Coerced(str)] = "cpu"
    """cpu, cuda, cuda:N, mps, or auto for a GPU if there is one."""
    bfloat16: Annotated[bool, NETWORK, FAST_BFLOAT16] = False
    """Run a network's convolutions in bfloat16, where the device is faster with it."""
    max_megapixels: Annotated[float, _LIMIT] = DEFAULT_MAX_MEGAPIXELS
    """Refuse larger pictures."""


class RestoreOptions(PictureFlags, VideoFlags, MachineFlags):
    command = "restore"

    filter: Annotated[str | None, OrObject("Filter")] = None
    """A name, several joined by +, or module:Class. Default: learned; temporal for video."""
    preset: str | None = None
    """A shipped preset's name, such as best or handcrafted, or a file. Default: the tuned one."""
    strength: float = 1.0
    """From 0, the plain decoding, to 1."""
    format: Annotated[ImageFormat | None, PICTURE_FILES] = None
    """The format of pictures. Default: png, or what the name of the output file says."""
