"""The encoder that a user asks for."""

from dataclasses import dataclass

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.io.video.pyav import av

_USUAL = ("libx264", "libx265", "libsvtav1", "libvpx-vp9", "ffv1", "prores_ks", "mpeg4")


@dataclass(frozen=True)
class Choice:
    """An encoder and its settings, by FFmpeg's names, and the pixel format if one is asked for."""

    name: str
    settings: dict[str, str]
    layout: str | None = None

    @staticmethod
    def of(text: str) -> "Choice":
        """Read a name and ``key=value`` pairs, such as ``libx265 crf=18``."""
        name, *pairs = text.split() or [""]
        if not (layouts := encoder_layouts(name)):
            raise unknown("video encoder", name, filter(encoder_layouts, _USUAL))
        if not all(pair.find("=") > 0 for pair in pairs):
            raise UsageError(f"cannot read --encoder {text!r}; write it like 'libx265 crf=18'")
        settings = {key: value for key, _, value in (pair.partition("=") for pair in pairs)}
        layout = settings.pop("pix_fmt", None)
        if layout is not None and layout not in layouts:
            raise unknown("pix_fmt", layout, layouts, name)
        return Choice(name, settings, layout)


def encoder_layouts(name: str) -> list[str]:
    """The pixel formats that a video encoder takes. Empty if there is none of this name."""
    try:
        return [layout.name for layout in av.Codec(name, "w").video_formats or ()]
    except ValueError:
        return []
