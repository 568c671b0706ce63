"""What each video codec does."""

from typing import Literal, NamedTuple

#: The side of the area that has one quantizer parameter (QP).
MACROBLOCK = 16


class VideoCodec(NamedTuple):
    """Facts about a codec, and about FFmpeg's encoder for it.

    Attributes:
        deblocks: it removes most of its own artifacts as it decodes.
        table: ``"weighted"`` if it quantizes fine detail more coarsely, or ``"flat"``.
        smooths_ringing: it also offsets samples near edges as it decodes.
        encoder: the encoder's name, if that is not the codec's.
        b_frames: the encoder can make B-frames.
        interlaces: the encoder can code fields.
    """

    deblocks: bool = False
    table: Literal["weighted", "flat"] | None = None
    smooths_ringing: bool = False
    encoder: str | None = None
    b_frames: bool = True
    interlaces: bool = False


_CODECS = {
    **dict.fromkeys(["mjpeg", "mpeg1video"], VideoCodec(table="weighted")),
    "mpeg2video": VideoCodec(table="weighted", interlaces=True),
    "mpeg4": VideoCodec(table="flat", interlaces=True),
    **dict.fromkeys(["h263", "h263p"], VideoCodec(table="flat", b_frames=False)),
    **dict.fromkeys(["flv1", "msmpeg4v2", "msmpeg4v3", "wmv1", "wmv2"], VideoCodec(table="flat")),
    "h264": VideoCodec(deblocks=True, encoder="libx264", interlaces=True),
    "hevc": VideoCodec(deblocks=True, smooths_ringing=True, encoder="libx265"),
    "vvc": VideoCodec(deblocks=True, smooths_ringing=True),
    "vp9": VideoCodec(deblocks=True, encoder="libvpx-vp9", b_frames=False),
    **dict.fromkeys(["vp8", "av1", "theora"], VideoCodec(deblocks=True)),
}
_BY_ENCODER = {codec.encoder: codec for codec in _CODECS.values()}


def video_codec(name: str) -> VideoCodec:
    """By FFmpeg's name for the codec or its encoder. Of an unknown one nothing is assumed."""
    return _CODECS.get(name) or _BY_ENCODER.get(name, VideoCodec())
