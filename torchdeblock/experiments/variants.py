"""The filters and presets that an evaluation compares."""

import copy
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import nn

from torchdeblock.core.errors import UsageError
from torchdeblock.experiments.config import EvaluateConfig
from torchdeblock.io.preset_file import is_shipped_network, shipped_presets
from torchdeblock.jobs.config_file import parse_assignments
from torchdeblock.presets.registry import list_filters, name_of
from torchdeblock.presets.store import HANDCRAFTED, create, owner_of
from torchdeblock.reports.charts import NO_FILTER, TUNED

#: What stands for the preset of a module that was passed in.
GIVEN = "given"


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


def build_variants(config: EvaluateConfig, video: bool) -> dict[Variant, nn.Module]:
    """Each filter with each preset that belongs to it, and a copy of each module."""
    entries = _labelled(config.given("filter"))
    names = [_split(e)[0] for e in entries.values() if not isinstance(e, nn.Module)]
    owners = {preset: owner_of(preset, names) for preset in config.preset}
    if not (asked := bool(entries)):
        named = [owner for owner in owners.values() if owner]
        entries = {
            name: name for name in named or (["temporal", "fuzzy"] if video else list_filters())
        }
    variants: dict[Variant, nn.Module] = {}
    for label, entry in entries.items():
        if isinstance(entry, nn.Module):
            variants[Variant(label, GIVEN)] = copy.deepcopy(entry)
            continue
        name, options = _split(entry)
        own = [preset for preset, owner in owners.items() if owner in (None, name)]
        chosen = [meant for preset in own for meant in _meaning(name, preset, video)]
        # A filter that was asked for is never dropped for want of a preset.
        for preset in chosen or (_meaning(name, TUNED, video) if asked else []):
            made = create(name, preset, **config.filter_options() | options)
            variants[Variant(label, preset)] = made
    for preset, owner in owners.items():
        if owner and all(variant.preset != preset for variant in variants):
            raise UsageError(f"the preset {preset} is for {owner}; add that to --filter")
    if not variants:
        raise UsageError("--preset needs at least one value")
    return variants


def _labelled(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        _labelled(list(given.values()))  # Refuses what is no filter.
        return {str(label): entry for label, entry in given.items()}
    entries: dict[str, Any] = {}
    for entry in given if isinstance(given, list | tuple) else [given]:
        name = entry if isinstance(entry, str) else short_name(entry)
        labels = itertools.chain([name], (f"{name} {n}" for n in itertools.count(2)))
        entries[next(label for label in labels if entries.get(label, entry) == entry)] = entry
    return entries


def _split(entry: str | type[nn.Module]) -> tuple[str, dict[str, Any]]:
    """The name and the options.

    >>> _split("lowpass:size=7"), _split("mine:Blur"), _split("mine:Blur:size=3,gain=2")
    (('lowpass', {'size': 7}), ('mine:Blur', {}), ('mine:Blur', {'size': 3, 'gain': 2}))
    """
    if not isinstance(entry, str):
        return name_of(entry), {}
    name, *options = re.split(r":(?=[\w-]+=)", entry, maxsplit=1)
    return name, parse_assignments([word for text in options for word in text.split(",") if word])


def _meaning(name: str, preset: str, video: bool) -> list[str]:
    """The presets that a name stands for.

    A network has no handcrafted values, and a filter of one's own has no tuned ones.
    """
    shipped = shipped_presets(name)
    if preset == HANDCRAFTED and is_shipped_network(name):
        return []
    if preset == TUNED and shipped and TUNED not in shipped:
        return sorted(shipped, key=lambda n: shipped[n].stat().st_size)
    if preset == TUNED and not any(map(shipped_presets, name.split("+"))):
        return [HANDCRAFTED]
    return ["video" if video and preset == TUNED and "video" in shipped else preset]
