"""What a file says of itself. ONNX's metadata is text, so values that are not text are JSON."""

import json
import math
from pathlib import Path

from torchdeblock import __version__
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.exporting.subject import Subject
from torchdeblock.io.preset_file import shipped_presets
from torchdeblock.layer.filter import Filter
from torchdeblock.presets.registry import is_shipped, name_of
from torchdeblock.presets.store import HANDCRAFTED, preset_path
from torchdeblock.presets.values import described_settings

_PHOTOS = (
    "The presets that torchdeblock ships were fitted on the Berkeley segmentation set (research "
    "use), Cloudinary's CID22 (CC BY-SA 4.0) and GB82 (CC0)."
)
_CLIPS = (
    " Those for video also saw clips of cisco/openh264 (BSD-2), Big Buck Bunny by the Blender "
    "Foundation (CC BY 3.0) and intel-iot-devkit/sample-videos (CC BY 4.0)."
)


def metadata_of(subject: Subject, preset: str | None) -> dict[str, str]:
    """``preset`` is None for a module that was passed in."""
    model = subject.model
    name = name_of(model)
    facts: dict[str, object] = {
        "torchdeblock": __version__,
        "filter": name,
        "preset": _preset_name(name, preset),
        "settings": described_settings(model),
        "value_range": subject.value_range,
        "credit": _credit(subject, preset),
    }
    if isinstance(model, Filter):
        ratio = 1 if subject.channels == 1 else max(model.ratio)
        # Tiles must start on the blocks of every plane, so the margin is a whole number of those.
        unit = MACROBLOCK * ratio
        facts["tile_margin"] = math.ceil(model.margin(ratio) / unit) * unit
        facts["tile_multiple"] = unit
        facts["reads_whole_picture"] = model.surveys
        if subject.tables is not None:
            facts["quality"], facts["tables"] = model.quality, subject.tables
        if subject.channels == 3 and (subject.tables is not None or subject.quality_input):
            facts["subsampling"] = model.subsampling
    return {key: _as_text(value) for key, value in facts.items() if value is not None}


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, default=lambda array: array.tolist())


def _preset_name(name: str, preset: str | None) -> str:
    """A shipped preset's name, or a file's without its folders."""
    if preset is None:
        return "a module's own values"
    path = preset_path(name, preset)
    shipped = {file: known for known, file in shipped_presets(name).items()}
    return shipped.get(path, Path(preset).resolve().name)


def _credit(subject: Subject, preset: str | None) -> str | None:
    """A user's preset may have started from a shipped one, so it carries the credit too."""
    parts = (type(part) for part in subject.modules())
    names = {name_of(kind) for kind in parts if issubclass(kind, Filter) and is_shipped(kind)}
    if not names or (preset == HANDCRAFTED and not subject.weights()):
        return None
    return _PHOTOS + _CLIPS * bool(names & {"temporal", "fuzzy"})
