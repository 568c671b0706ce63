"""Making filters by name, and saving and loading their parameters."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, overload

from torch import nn

from torchdeblock.core.constructors import constructor_parameters
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.lifetime import building_on_meta, with_values
from torchdeblock.io.preset_file import Preset, read_preset, shipped_presets, write_preset
from torchdeblock.layer.chain import Chain
from torchdeblock.layer.filter import INPUT_OPTIONS, Filter
from torchdeblock.layer.values import settings_of
from torchdeblock.presets.arguments import arguments_of, from_json, to_json, unsaved
from torchdeblock.presets.building import build
from torchdeblock.presets.registry import (
    Kind,
    filter_class,
    is_shipped,
    known_class,
    list_filters,
    name_of,
)
from torchdeblock.presets.values import described_settings, load_values, weights_of

HANDCRAFTED = "handcrafted"
# What "tuned" means for a filter that ships several presets.
_DEFAULTS = {"learned": "fast"}

Own = TypeVar("Own", bound=nn.Module)
Source = str | os.PathLike[str]


@overload
def create(name: str, preset: Source = "tuned", **options: Any) -> Filter: ...
@overload
def create(name: type[Own] | Own, preset: Source = "tuned", **options: Any) -> Own: ...
def create(name: str | Kind | nn.Module, preset: Source = "tuned", **options: Any) -> nn.Module:
    """Make a filter with a preset's values. A plain ``nn.Module`` comes back as it is, unwrapped.

    Args:
        name: one of ``list_filters()``, or ``"my_module:MyFilter"``, which is imported. Names
            joined by ``+`` make a ``Chain``. A class serves too, and so does a module that is
            already made: a copy of it gets the values.
        preset: ``"tuned"``, ``"handcrafted"``, another shipped preset's name, or the path of a
            file or a run. A filter with no shipped preset starts from its own values.
        **options: the constructor's arguments, such as ``quality``. They override the preset's.

    >>> create("bilateral", preset="handcrafted", quality=10)
    Bilateral(quality=10, sigma_space=2.0, sigma_range=24.4)
    """
    if isinstance(name, nn.Module):
        return _filled(name, preset, options)
    kinds = _kinds(name)
    names = name.split("+") if isinstance(name, str) else [name_of(name)]
    own_values = [preset == "tuned" and not _shipped(member, preset) for member in names]
    if preset == HANDCRAFTED or all(own_values):
        return build(kinds, options)
    if len(names) > 1 and (preset == "tuned" or all(_shipped(each, preset) for each in names)):
        return Chain(*(create(member, preset) for member in names), **options)
    stored, path = _read("+".join(names), kinds, preset)
    with with_values():
        model = _restored(kinds, stored, path, options)
    return model.to("meta") if building_on_meta() else model


def save_preset(model: nn.Module, path: Source, record: Mapping[str, Any] | None = None) -> None:
    """Write a filter's constructor arguments, settings and weights, for ``create``.

    An argument that JSON cannot hold, or that a plain ``nn.Module`` does not keep in an attribute
    of the same name, gets a warning, and ``create`` then asks for it.

    Args:
        model: a ``Filter`` or any ``nn.Module``, registered or not.
        path: a ``.json`` file, beside which any weights go, or a ``.safetensors`` file.
        record: notes to keep with it.
    """
    preset = to_preset(model, record)
    write_preset(preset, Path(path))
    if missing := _missing(preset.options):
        warnings.warn(
            f"a preset cannot hold {', '.join(missing)} of {type(model).__name__}; "
            f"to load it, {_how_to_pass(preset, missing)}",
            stacklevel=2,
        )


def to_preset(model: nn.Module, record: Mapping[str, Any] | None = None) -> Preset:
    """All that is needed to build ``model`` again."""
    kinds = _kinds(model)
    classes = "" if all(map(is_shipped, kinds)) else "+".join(kind.__name__ for kind in kinds)
    values = described_settings(model), dict(record or {}), weights_of(model)
    return Preset(name_of(model), _options(model), *values, classes)


def from_preset(preset: Preset, path: Path, /, **overrides: Any) -> nn.Module:
    """The inverse of :func:`to_preset`. Errors name ``path``. It imports nothing."""
    return _restored(_known_kinds(preset, path), preset, path, overrides)


def preset_path(name: str, preset: Source) -> Path:
    """The file of a filter's shipped preset, or else ``preset`` as a path."""
    return _shipped(name, preset) or Path(preset)


def owner_of(preset: str, among: Iterable[str] = ()) -> str | None:
    """The filter that a preset belongs to, where the preset alone tells.

    That is one of the user's names ``among`` if it fits. Otherwise it is a name whose class is
    loaded already, so that passing it to :func:`create` imports nothing that a file chose.
    """
    if owners := [name for name in list_filters() if preset in shipped_presets(name)]:
        return owners[0] if len(owners) == 1 and preset != "tuned" else None
    if preset == HANDCRAFTED or not Path(preset).exists():
        return None
    stored = read_preset(Path(preset))
    for name in among:
        if _belongs(stored, _kinds(name)):
            return name
    return "+".join(map(name_of, _known_kinds(stored, Path(preset))))


def _shipped(name: str, preset: object) -> Path | None:
    if not isinstance(preset, str):
        return None
    return shipped_presets(name).get(_DEFAULTS.get(name, preset) if preset == "tuned" else preset)


def _kinds(given: str | Kind | nn.Module) -> list[Kind]:
    """The class of what the user gave, or those of a chain's members."""
    if isinstance(given, nn.Module):
        return [type(each) for each in (given.members if isinstance(given, Chain) else [given])]
    names: Sequence[str | Kind] = given.split("+") if isinstance(given, str) else [given]
    return [filter_class(name) for name in names]


def _known_kinds(preset: Preset, path: Path) -> list[Kind]:
    kinds = []
    for name in preset.filter.split("+"):
        if (kind := known_class(name)) is None:
            if ":" not in name and not preset.classes:
                raise unknown("filter", name, list_filters(), where=path)
            raise UsageError(
                f"{path} is for the filter {name!r}, and a preset never causes an import; name "
                "its class as the filter (--filter module:Class), or td.register it first"
            )
        kinds.append(kind)
    return kinds


def _belongs(preset: Preset, kinds: Sequence[Kind]) -> bool:
    """Whether a preset is for these classes. A user's class may have moved to another module."""
    if [known_class(name) for name in preset.filter.split("+")] == list(kinds):
        return True
    return preset.classes == "+".join(kind.__name__ for kind in kinds)


def _read(name: str, kinds: Sequence[Kind], preset: Source) -> tuple[Preset, Path]:
    path = preset_path(name, preset)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown(f"preset for {name}", str(preset), [HANDCRAFTED, *shipped_presets(name)])
    stored = read_preset(path)
    if not _belongs(stored, kinds):
        raise UsageError(f"{path}: the key 'filter' is {stored.filter!r}, not {name!r}; use that")
    return stored, path


def _options(model: nn.Module) -> dict[str, Any]:
    # The shipped filters take lists in place of tuples and arrays.
    shipped = isinstance(model, Filter) and is_shipped(type(model))
    options = dict(model.options) if shipped else arguments_of(model)  # type: ignore[arg-type]
    if isinstance(model, Chain):
        options["members"] = [_options(member) for member in model.members]
    return options


def _missing(options: Mapping[str, Any]) -> list[str]:
    members = options.get("members")
    nested = isinstance(members, list) and any(isinstance(m, dict) and unsaved(m) for m in members)
    return unsaved(options) + ["members"] * nested


def _how_to_pass(preset: Preset, missing: Sequence[str]) -> str:
    made = "Chain" if "+" in preset.filter else preset.classes
    keywords = ", ".join(f"{name}=..." for name in missing)
    return f"call td.create({made}(...), path) with one made the same way" + (
        "" if made == "Chain" else f", or td.create({made}, path, {keywords})"
    )


def _restored(
    kinds: Sequence[Kind], preset: Preset, path: Path, overrides: Mapping[str, Any]
) -> nn.Module:
    missing = _missing(preset.options)
    if absent := [name for name in missing if name not in overrides]:
        raise UsageError(f"{path} lacks {', '.join(absent)}; {_how_to_pass(preset, missing)}")
    # A user's constructor may insist on an option that describes the input.
    missing += [key for key in INPUT_OPTIONS if preset.classes and key in overrides]
    changes = {key: value for key, value in overrides.items() if key not in missing}
    try:
        options = from_json(preset.options) | {key: overrides[key] for key in missing}
        stored = build(kinds, options)
        load_values(stored, preset)
    except (ValueError, TypeError, OverflowError) as error:
        raise UsageError(f"{path}: {error}") from None
    if not changes:
        return stored
    model = build(kinds, options | changes)
    # An option makes a setting explicit by its own name, by its group's, or as a consequence.
    given = {name for name, s in settings_of(stored).items() if s.explicit}
    explicit = {
        name
        for name, setting in settings_of(model).items()
        if setting.explicit and (name.partition(".")[0] in changes or name not in given)
    }
    state, found = model.state_dict(), stored.state_dict()
    fitting = [key for key in state if key in found and state[key].shape == found[key].shape]
    if preset.classes and (lost := weights_of(model).keys() - fitting - changes.keys()):
        raise UsageError(f"{path}: with {', '.join(changes)} changed, {min(lost)!r} does not fit")
    kept = [key for key in fitting if key not in changes and key.rpartition(".")[0] not in explicit]
    model.load_state_dict(state | {key: found[key] for key in kept})
    return model


def _filled(made: nn.Module, preset: Source, options: Mapping[str, Any]) -> nn.Module:
    """A copy of a module that is already made, with a preset's values."""
    if options:
        raise UsageError(f"a module that is passed in brings its own options; drop {list(options)}")
    model, name = copy.deepcopy(made), name_of(made)
    if preset == HANDCRAFTED or (preset == "tuned" and not _shipped(name, preset)):
        return model
    stored, path = _read(name, _kinds(made), preset)
    if stored.classes:
        parameters = constructor_parameters(type(made)).items()
        own = {key: to_json(p.default) for key, p in parameters} | _options(made)
        for key in (stored.options.keys() & own) - {*_missing(stored.options), *_missing(own)}:
            if (then := stored.options[key]) != own[key]:
                raise UsageError(f"{path} was saved with {key}={then}, not {own[key]}")
    try:
        load_values(model, stored)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return model
