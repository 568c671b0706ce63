"""The preset format: JSON for a filter's settings, safetensors for a network's weights."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.migrations import VERSIONS, checked_version
from torchdeblock.jobs.files import atomic_path, read_text, write_text

FORMAT = "torchdeblock-preset"
SHIPPED = Path(__file__).parent.parent / "presets" / "shipped"
#: What ``tune`` calls its result.
RUN_PRESET = "tuned.json"

_SECTIONS = ("options", "parameters", "record")
_KEYS = ("format", "version", "filter", "class", "weights", *_SECTIONS)


@dataclass(frozen=True)
class Preset:
    """A preset's content.

    Attributes:
        filter: the registry name, or ``module:Class``.
        options: the constructor's arguments.
        parameters: the settings, in their own units.
        record: how it was made, and its scores.
        weights: a network's tensors.
        classes: for a user's filter its class's name, by which it is known under another name
            too. Those of a chain are joined by ``+``.
    """

    filter: str
    options: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)
    weights: dict[str, Tensor] = field(default_factory=dict)
    classes: str = ""


def shipped_presets(name: str) -> dict[str, Path]:
    """The package's presets for a filter, from its files ``<filter>.<preset>.<suffix>``."""
    parts = ((path.name.split("."), path) for path in sorted(SHIPPED.iterdir()))
    return {words[1]: path for words, path in parts if len(words) == 3 and words[0] == name}


def is_shipped_network(name: str) -> bool:
    """Whether a filter ships weights. It then has no handcrafted values."""
    return any(path.suffix == ".safetensors" for path in shipped_presets(name).values())


def read_preset(path: Path) -> Preset:
    """Read a ``.json`` or ``.safetensors`` preset, or the one in the folder of a run."""
    path = path / RUN_PRESET if path.is_dir() else path
    if path.suffix.lower() == ".safetensors":
        text, weights = _read_weights(path)
        return replace(_parse(text, path)[0], weights=weights)
    preset, weights_name = _parse(read_text(path), path)
    if weights_name is None:
        return preset
    return replace(preset, weights=_read_weights(path.parent / Path(str(weights_name)).name)[1])


def write_preset(preset: Preset, path: Path) -> None:
    """Write a preset. Weights go into a ``.safetensors`` file that is a whole preset itself."""
    document = {"format": FORMAT, "version": VERSIONS["preset"], "filter": preset.filter}
    document |= {"class": preset.classes} if preset.classes else {}
    document |= {section: getattr(preset, section) for section in _SECTIONS}
    weights_path = path.with_suffix(".safetensors")
    if preset.weights or path == weights_path:
        # Copies, because safetensors refuses tied weights.
        tensors = {name: t.cpu().contiguous().clone() for name, t in preset.weights.items()}
        with atomic_path(weights_path) as partial:
            partial.write_bytes(safetensors.torch.save(tensors, {FORMAT: _dump(document)}))
        document["weights"] = weights_path.name
    if path != weights_path:
        write_text(path, _dump(document) + "\n")


def _read_weights(path: Path) -> tuple[str, dict[str, Tensor]]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names = file.keys()
            return (file.metadata() or {}).get(FORMAT, "{}"), {n: file.get_tensor(n) for n in names}
    except (OSError, safetensors.SafetensorError) as error:
        raise UsageError(f"cannot read the weights in {path}: {error}; check the file") from None


def _parse(text: str, path: Path) -> tuple[Preset, object]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise UsageError(f"{path} is not a preset: its key 'format' must be {FORMAT!r}")
    checked_version("preset", document.get("version"), path)
    for key in document.keys() - _KEYS:
        raise unknown("key", key, _KEYS, where=path)
    if not isinstance(document.get("filter"), str):
        raise UsageError(f"{path}: the key 'filter' must hold a filter's name")
    sections = {section: document.get(section, {}) for section in _SECTIONS}
    for section, content in sections.items():
        if not isinstance(content, dict):
            raise UsageError(f"{path}: the key {section!r} must hold an object")
    classes = str(document.get("class", ""))
    return Preset(document["filter"], **sections, classes=classes), document.get("weights")


def _dump(value: object, indent: str = "") -> str:
    """JSON with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_dump(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + _dump(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, default=lambda array: array.tolist())
