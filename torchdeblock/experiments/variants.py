"""The filters and presets that an evaluation compares."""

import copy
import itertools
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from torchdeblock.core.errors import UsageError
from torchdeblock.experiments.config import EvaluateConfig
from torchdeblock.experiments.naming import called, free_name
from torchdeblock.experiments.outsiders import Function
from torchdeblock.presets.registry import imported, known_class, list_filters, name_of
from torchdeblock.presets.spelling import OPTIONS, named_baseline, presets_meant, split_options
from torchdeblock.presets.store import create, owner_of
from torchdeblock.reports.charts import NO_FILTER, TUNED

#: What stands for the preset of a module, a function or a folder that was passed in.
GIVEN = "given"

_IMPORTED = re.compile(r"[\w.-]+:[\w.]+")


class Variant(NamedTuple):
    """A filter as it was asked for, and a preset."""

    filter: str
    preset: str

    @property
    def label(self) -> str:
        if self == PLAIN:
            return NO_FILTER
        return self.filter if self.preset == GIVEN else f"{self.filter} {self.preset}"


PLAIN = Variant("none", "")


def short_name(model: Any) -> str:
    """A filter's name, or that of its class without the module."""
    if not issubclass(model if isinstance(model, type) else type(model), nn.Module):
        cure = "; pass its .filter" if hasattr(model, "filter") else ""
        found = type(model).__name__
        raise UsageError(f"a filter is a name, an nn.Module or its class; got a {found}{cure}")
    return "+".join(re.split("[:.]", name)[-1] for name in name_of(model).split("+"))


def build_variants(config: EvaluateConfig, video: bool) -> dict[Variant, nn.Module | Path]:
    """Each filter with each preset that belongs to it, a copy of each module, and the folders."""
    entries = _labelled(config.given("filter"))
    names = [split_options(e)[0] for e in entries.values() if not isinstance(e, nn.Module | Path)]
    owners = {preset: owner_of(preset, names) for preset in config.preset}
    if not (asked := bool(entries)):
        named = [owner for owner in owners.values() if owner]
        entries = {
            name: name for name in named or (["temporal", "fuzzy"] if video else list_filters())
        }
    variants: dict[Variant, nn.Module | Path] = {}
    for label, entry in entries.items():
        if isinstance(entry, nn.Module | Path):
            variants[Variant(label, GIVEN)] = copy.deepcopy(entry)
            continue
        name, options = split_options(entry)
        own = [preset for preset, owner in owners.items() if owner in (None, name)]
        chosen = [meant for preset in own for meant in presets_meant(name, preset, video)]
        # A filter that was asked for is never dropped for want of a preset.
        for preset in chosen or (presets_meant(name, TUNED, video) if asked else []):
            made = create(name, preset, **config.filter_options() | options)
            variants[Variant(label, preset)] = made
    for preset, owner in owners.items():
        if owner and all(variant.preset != preset for variant in variants):
            raise UsageError(f"the preset {preset} is for {owner}; add that to --filter")
    if not variants:
        raise UsageError("--preset needs at least one value")
    return variants


def add_baseline(variants: dict[Variant, nn.Module | Path], name: str, video: bool) -> Variant:
    """Find it by its label, filter or preset, or else add it. Of several presets it is the last."""
    known = [PLAIN, *variants]
    found = [v for v in known if v.label == name] or [v for v in known if name in v]
    if len({variant.filter for variant in found}) > 1:
        choices = ", ".join(repr(variant.label) for variant in found)
        raise UsageError(f"--baseline {name} could be any of {choices}; give one of these")
    if found:
        return found[-1]
    variant, made = baseline_filter(name, video, [variant.label for variant in known])
    if isinstance(made, Path):
        # Folders in different places may have one name.
        same = (key for key, v in variants.items() if isinstance(v, Path) and v.samefile(made))
        label = free_name(variant.filter, [key.filter for key in known])
        variant = next(same, Variant(label, GIVEN))
    variants.setdefault(variant, made)
    return variant


def baseline_filter(
    text: str, video: bool, listed: Collection[str]
) -> tuple[Variant, nn.Module | Path]:
    """A baseline that is none of the ``listed`` runs: a filter, and after a space any preset."""
    if isinstance(entry := _resolved(text), nn.Module | Path):
        return Variant(_name_of(entry), GIVEN), entry
    named = named_baseline(text, video, listed)
    return Variant(named.filter, named.preset), named.model


def _labelled(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {str(label): _resolved(entry) for label, entry in given.items()}
    entries: dict[str, Any] = {}
    for entry in map(_resolved, given if isinstance(given, list | tuple) else [given]):
        name = _name_of(entry)
        labels = itertools.chain([name], (f"{name} {n}" for n in itertools.count(2)))
        entries[next(label for label in labels if entries.get(label, entry) == entry)] = entry
    return entries


def _resolved(entry: Any) -> Any:
    """A name, a class, a module or a folder. A function becomes a module."""
    if isinstance(entry, os.PathLike) or (isinstance(entry, str) and _is_folder(entry)):
        if not Path(entry).is_dir():
            raise UsageError(f"there is no folder {entry}; give a folder of outputs, or a filter")
        return Path(entry)
    if isinstance(entry, str):
        if known_class(entry) or not _IMPORTED.fullmatch(entry):
            return entry
        if isinstance(found := imported(entry, "filter"), type):
            return entry
        entry = found
    if callable(entry) and not isinstance(entry, type | nn.Module):
        return Function(entry, called(entry))
    short_name(entry)  # Refuses what is no filter.
    return entry


def _is_folder(text: str) -> bool:
    """A filter's name wins over a folder's. An option's value may hold a path too."""
    name = OPTIONS.split(text)[0]
    if all(known_class(member) or _IMPORTED.fullmatch(member) for member in name.split("+")):
        return False
    return Path(text).is_dir() or "/" in text.partition(":")[0]


def _name_of(entry: Any) -> str:
    if isinstance(entry, Path):
        return entry.resolve().name
    if isinstance(entry, Function):
        return entry.name
    return entry if isinstance(entry, str) else short_name(entry)
