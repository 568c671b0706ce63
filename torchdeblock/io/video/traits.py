"""What a video states besides its pixels, so that what an output lacks can be named."""

import re
from collections.abc import Collection, Hashable
from fractions import Fraction
from typing import Any

import numpy as np

from torchdeblock.io.video.planes import chroma_ratio, depth, is_rgb
from torchdeblock.io.video.pyav import av, chroma_siting, filtered, fraction, side_data, stated_crop
from torchdeblock.io.video.reader import VideoReader

#: FFmpeg's numbers for field orders, for ranges, and for colour matrices.
PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, 2, 3
LIMITED_RANGE, FULL_RANGE = 1, 2
UNSPECIFIED, BT601 = 2, 6

_FIRST_FIELD = {2: TOP_FIRST, 3: BOTTOM_FIRST, 4: TOP_FIRST, 5: BOTTOM_FIRST}
_ASPECT_UNIT = 16000
_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "HDR mastering data",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DOVI_METADATA": "Dolby Vision data",
    "ICC_PROFILE": "colour profile",
    "A53_CC": "closed captions",
    "STEREO3D": "stereo layout",
    "SPHERICAL": "360° projection",
}
# These describe the old file's coding, and would be wrong in the new one.
_CODING_TAGS = (
    *("encoder", "software", "duration", "bps", "number_of_", "_statistics_", "alpha_mode"),
    *("major_brand", "minor_version", "compatible_brands", "vendor_id"),
)
# A track's tags that other traits cover, or that containers state once for the file.
_TAGS_APART = {"language", "title", "name", "stereo_mode", "creation_time", "filename", "mimetype"}
# The names that programs give to every track.
_STOCK_NAME = re.compile("handl|core media|iso media", re.IGNORECASE)

Traits = dict[str, set[Hashable]]


def lasting_tags(tags: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in tags.items() if not key.lower().startswith(_CODING_TAGS)}


def lower_tags(tags: dict[str, str]) -> dict[str, str]:
    """The lasting tags, by names that compare alike in all containers."""
    return {key.lower(): text for key, text in lasting_tags(tags).items()}


def field_order(reader: VideoReader, frame: av.VideoFrame) -> int:
    """What the frame says, or else its container."""
    if not frame.interlaced_frame:
        return _FIRST_FIELD.get(reader.stated_field_order, PROGRESSIVE)
    # PyAV does not tell which field is first, but a filter can ask.
    top_first = filtered(frame, "select", "eq(interlace_type,TOPFIRST)")
    return BOTTOM_FIRST if top_first is None else TOP_FIRST


def pixel_aspect(reader: VideoReader, frame: av.VideoFrame) -> Fraction:
    """What the container says, or else the frame. 0 if neither gives them a shape."""
    stated = fraction(reader.stream.sample_aspect_ratio)
    if stated:
        return stated
    # PyAV does not tell the frame's, but a filter can ask.
    scaled = filtered(frame, "scale", f"w=round({_ASPECT_UNIT}*sar):h=2:eval=frame:flags=neighbor")
    own = Fraction(scaled.width, _ASPECT_UNIT).limit_denominator(128)
    return Fraction(0) if own == 1 else own


def display_matrix(frame: av.VideoFrame) -> list[int] | None:
    matrix = side_data(frame).get("DISPLAYMATRIX")
    return None if matrix is None else np.frombuffer(matrix, np.int32).tolist()


def hidden_edges(reader: VideoReader, frame: av.VideoFrame) -> list[int]:
    """The container's crop at the left, right, top and bottom, unless it would leave nothing."""
    left, right, top, bottom = edges = stated_crop(reader.stream)
    return edges if left + right < frame.width and top + bottom < frame.height else [0, 0, 0, 0]


def side_traits(frame: av.VideoFrame) -> Traits:
    """Those that come with single frames, and so may begin at any."""
    present = side_data(frame)
    return {name: {True} for key, name in _SIDE_DATA.items() if key in present}


def picture_traits(reader: VideoReader, frame: av.VideoFrame) -> Traits:
    """Each trait that differs from what a player assumes."""
    layout, matrix = frame.format, display_matrix(frame)
    turn = tuple(np.sign([matrix[n] for n in (0, 1, 3, 4)])) if matrix else None
    aspect = round(float(pixel_aspect(reader, frame)), 2)
    is_yuv = not is_rgb(layout) and len(layout.components) >= 3
    siting = chroma_siting(frame) if chroma_ratio(layout) == (2, 2) else None
    found: dict[str, tuple[Hashable, list[Hashable]]] = {
        "rotation": (turn, [None, (1, 0, 0, 1)]),
        "pixels' aspect ratio": (aspect, [0, 1]),
        "field order": (field_order(reader, frame), [PROGRESSIVE]),
        "RGB samples": (is_rgb(layout), [False]),
        "full range": (not is_rgb(layout) and frame.color_range == FULL_RANGE, [False]),
        "colour matrix": (is_yuv and frame.colorspace, [False, UNSPECIFIED, BT601 - 1, BT601]),
        "chroma siting": (siting, [None, "left"]),
        "colour primaries": (frame.color_primaries, [0, UNSPECIFIED]),
        "transfer curve": (frame.color_trc, [0, UNSPECIFIED]),
    }
    traits: Traits = {name: {value} for name, (value, usual) in found.items() if value not in usual}
    traits["bit depth"] = set(range(8, depth(layout)))
    traits["chroma resolution"] = {
        (axis, coarser)
        for axis, own in enumerate(chroma_ratio(layout))
        for coarser in (1, 2)
        if own <= coarser and (is_yuv or is_rgb(layout))
    }
    left, right, top, bottom = hidden_edges(reader, frame)
    traits["crop"] = {(frame.width - left - right, frame.height - top - bottom)}
    return traits | side_traits(frame)


def file_traits(reader: VideoReader, tracks: Collection[Any]) -> Traits:
    """Chapters and tags, and those of the streams ``tracks``."""
    tags = [(track.type, lower_tags(track.metadata)) for track in tracks]
    sounds = [track for track in tracks if track.type == "audio"]
    default = av.stream.Disposition.default
    return {
        "chapters": {
            (number, lower_tags(chapter["metadata"]).get("title") or None)
            for number, chapter in enumerate(reader.chapters())
        },
        "cover": {True for track in tracks if track.disposition & track.disposition.attached_pic},
        "tags": set(lower_tags(reader.container.metadata)),
        "tracks' languages": {kind for kind, own in tags if own.get("language", "und") != "und"},
        "tracks' titles": {(k, t) for k, own in tags if (t := own.get("title", own.get("name")))},
        "tracks' tags": {
            key
            for _, own in tags
            for key, text in own.items()
            if key not in _TAGS_APART and not (key == "handler_name" and _STOCK_NAME.search(text))
        },
        "tracks' flags": {
            *((track.type, flag) for track in tracks for flag in track.disposition & ~default),
            *(n for n, track in enumerate(sounds) if n and track.disposition & default),
        },
    }


def lost(before: Traits, after: Traits) -> list[str]:
    return [name for name, values in before.items() if not values <= after.get(name, set())]
