"""A module's settings and weights as a preset holds them."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.io.preset_file import Preset
from torchdeblock.layer.setting import KNOTS, PLANES, Setting
from torchdeblock.layer.values import settings_of


def described_settings(model: nn.Module) -> dict[str, Any]:
    """The settings in their own units."""
    return {name: _describe(setting) for name, setting in settings_of(model).items()}


def weights_of(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers that belong to no setting."""
    settings, state = settings_of(model), model.state_dict()
    weights = {key: state[key] for key in state if key.rpartition(".")[0] not in settings}
    for key, value in weights.items():
        if not isinstance(value, Tensor):
            raise UsageError(f"a preset holds only tensors, and the state {key!r} is not one")
    return weights


def load_values(model: nn.Module, preset: Preset) -> None:
    """Give ``model`` the preset's settings and weights, which must be exactly the ones it has."""
    settings = settings_of(model)
    for name in preset.parameters.keys() - settings:
        raise unknown("parameter", name, settings)
    for name, setting in settings.items():
        if name not in preset.parameters:
            raise UsageError(f"the key 'parameters.{name}' is missing")
        setting.set_values(_checked_values(preset.parameters[name], setting, f"parameters.{name}"))
    wanted = {key: value.shape for key, value in weights_of(model).items()}
    # A buffer, such as a mask, may hold infinities.
    buffers = dict(model.named_buffers())
    for key in sorted(wanted.keys() | preset.weights.keys()):
        found = preset.weights.get(key)
        if (
            found is None
            or found.shape != wanted.get(key)
            or not (key in buffers or found.isfinite().all())
        ):
            raise UsageError(f"the weight {key!r} is missing, damaged or not this network's")
    model.load_state_dict(preset.weights, strict=False)


def _describe(setting: Setting) -> dict[str, Any]:
    values = setting.values() if setting.by_table else setting.values()[:, 0]
    described = {plane: _shortest(rows) for plane, rows in zip(PLANES, values, strict=True)}
    return {"q_av": list(KNOTS), **described} if setting.by_table else described


def _shortest(values: Tensor) -> Any:
    """Nested lists of numbers with no more digits than float32 holds."""
    return [_shortest(part) for part in values] if values.ndim else float(f"{values:.7g}")


def _checked_values(described: object, setting: Setting, key: str) -> Tensor:
    keys = {"q_av", *PLANES} if setting.by_table else set(PLANES)
    if not isinstance(described, dict) or described.keys() != keys:
        raise UsageError(f"the key {key!r} must hold exactly the keys {', '.join(sorted(keys))}")
    if setting.by_table and described["q_av"] != list(KNOTS):
        raise UsageError(f"the key '{key}.q_av' must be {list(KNOTS)}")
    shape = setting.bend.shape[1 if setting.by_table else 2 :]
    rows = []
    for plane in PLANES:
        try:
            row = torch.tensor(described[plane], dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError, OverflowError):
            row = None
        if row is None or row.shape != shape or not row.isfinite().all():
            wanted = "×".join(map(str, shape)) + " finite numbers" if shape else "a finite number"
            raise UsageError(f"the key '{key}.{plane}' must hold {wanted}")
        if not setting.signed and (row < 0).any():
            raise UsageError(f"the key '{key}.{plane}' must not be negative")
        rows.append(row)
    return torch.stack(rows).reshape(setting.bend.shape)
