"""A module's parameters as named numbers, for tables and figures."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdeblock.codec.tables import mean_step
from torchdeblock.layer.setting import LEVELS, PLANES, STEP_WITHOUT_TABLE, Setting

DATA_UNITS = "data units"

# With more arrays than this, a module is a network, and one figure stands for them all.
_MOST_ARRAYS = 16
_LONGEST_LISTED = 4


@torch.no_grad()
def named_values(model: nn.Module, steps: Sequence[float], level: float = 1) -> dict[str, float]:
    """Each setting at luma's Q_av and, if given, chroma's; then the plain parameters.

    An array shows its mean, or its elements if it has only a few. ``level`` is a gray level in the
    data's units, which the values are then given in.
    """
    values = {}
    for plane, step in zip(PLANES, steps, strict=False):
        for name, setting in settings_of(model).items():
            value = setting.at(torch.tensor(step, device=setting.bend.device), plane == "chroma")
            values[f"{name}{'.mean' * (value.ndim > 0)}/{plane}"] = value.mean().item() * factor_of(
                setting, level
            )
    plain = plain_parameters(model)
    arrays = {name: tensor for name, tensor in plain.items() if tensor.numel() > 1}
    values |= {name: tensor.item() for name, tensor in plain.items() if tensor.numel() == 1}
    if len(arrays) > _MOST_ARRAYS:
        weights = torch.cat([tensor.flatten().float() for tensor in arrays.values()])
        return values | {"weights.rms": weights.square().mean().sqrt().item()}
    for name, tensor in arrays.items():
        if tensor.numel() <= _LONGEST_LISTED:
            values |= {f"{name}[{n}]": value for n, value in enumerate(tensor.flatten().tolist())}
        else:
            values[f"{name}.mean"] = tensor.float().mean().item()
    return values


@torch.no_grad()
def luma_values(model: nn.Module, tables: Tensor | None, needs_table: bool) -> dict[str, float]:
    """The single numbers among the parameters, rounded for a ``repr``."""
    if any(type(part.data) is not Tensor or part.is_meta for part in model.parameters()):
        return {}
    settings, step = settings_of(model), steps_of(tables)[0]
    values = {
        name: each.at(each.bend.new_tensor(step).float(), False) for name, each in settings.items()
    }
    values |= plain_parameters(model)
    assumed = {"at Q_av": STEP_WITHOUT_TABLE} if tables is None and needs_table and settings else {}
    return assumed | {name: float(f"{v.item():.4g}") for name, v in values.items() if v.ndim == 0}


def named_units(model: nn.Module, level: float = 1) -> dict[str, str]:
    """The units of :func:`named_values`, for those that have one."""
    return {
        f"{name}{'.mean' * (setting.start.ndim > 0)}/{plane}": unit_of(setting, level)
        for name, setting in settings_of(model).items()
        for plane in PLANES
        if setting.unit
    }


def factor_of(setting: Setting, level: float) -> float:
    """What takes a setting's value to the data's units, in which a gray level is ``level``."""
    return level if setting.unit == LEVELS else 1


def unit_of(setting: Setting, level: float) -> str:
    return setting.unit if factor_of(setting, level) == 1 else DATA_UNITS


def plain_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that belong to no setting."""
    settings = settings_of(model)
    parameters = model.named_parameters()
    return {name: value for name, value in parameters if name.rpartition(".")[0] not in settings}


def settings_of(model: nn.Module) -> dict[str, Setting]:
    """Every setting in any module, by its dotted name."""
    return {name: part for name, part in model.named_modules() if isinstance(part, Setting)}


def steps_of(tables: Tensor | None) -> list[float]:
    """Luma's Q_av and chroma's, for tables ``(..., planes, 8, 8)`` or none."""
    if tables is None:
        return [STEP_WITHOUT_TABLE] * len(PLANES)
    steps = mean_step(tables.float()).reshape(-1, tables.shape[-3]).mean(0).tolist()
    return [steps[0], steps[min(1, len(steps) - 1)]]
