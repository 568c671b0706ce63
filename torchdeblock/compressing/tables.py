"""The tables that ``compress`` scales: standard, flat, shipped, or from ``tune --filter jpeg``."""

from pathlib import Path

from torch import Tensor

from torchdeblock.codec.tables import as_steps, scaled_tables, uniform_tables
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.io.preset_file import Preset, read_preset, shipped_presets

NAME = "jpeg"
_PLANES = ("luma", "chroma")


def load_tables(name: str, loss: str = "psnr") -> Tensor:
    """Luma and chroma tables ``(2, 8, 8)``. Only their shape counts, not their scale.

    Args:
        name: ``"standard"``, ``"flat"``, ``"learned"`` (shipped, for ``loss``), or a preset's path.
    """
    if name in ("standard", "flat"):
        return scaled_tables(1) if name == "standard" else uniform_tables(16)
    path = shipped_presets(NAME)[loss] if name == "learned" else Path(name)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("tables", name, ("standard", "flat", "learned"))
    preset = read_preset(path)
    if preset.filter != NAME:
        raise UsageError(f"{path}: the key 'filter' must be {NAME!r}; use tune --filter {NAME}")
    try:
        steps = as_steps([preset.parameters["tables"][plane] for plane in _PLANES])
    except (KeyError, TypeError, UsageError):
        steps = None
    if steps is None or steps.shape != (2, 8, 8):
        raise UsageError(
            f"{path}: the key 'parameters.tables' must hold 8×8 positive steps for luma and chroma"
        )
    return steps


def tables_preset(tables: Tensor, record: dict[str, object]) -> Preset:
    rows = tables.detach().cpu().double().round(decimals=3).tolist()
    return Preset(NAME, parameters={"tables": dict(zip(_PLANES, rows, strict=True))}, record=record)
