"""A filter, its options and its preset as one text, such as ``lowpass:size=7 handcrafted``."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from torch import nn

from torchdeblock.core.errors import unknown
from torchdeblock.io.preset_file import is_shipped_network, shipped_presets
from torchdeblock.jobs.config_file import parse_assignments
from torchdeblock.presets.registry import known_class, list_filters, name_of
from torchdeblock.presets.store import HANDCRAFTED, create

#: The colon at which a filter's options begin.
OPTIONS = re.compile(r":(?=[\w-]+=)")

_TUNED = "tuned"


class Named(NamedTuple):
    """A filter as it was written, the preset that was meant, and the module."""

    filter: str
    preset: str
    model: nn.Module


def named_baseline(text: str, video: bool, listed: Collection[str]) -> Named:
    """A filter, and after a space any preset. An error offers the ``listed`` runs too."""
    label, _, preset = text.partition(" ")
    name, options = split_options(label)
    if ":" not in name and not all(map(known_class, name.split("+"))):
        raise unknown("baseline", text, dict.fromkeys([*listed, *list_filters()]))
    meant = presets_meant(name, preset or _TUNED, video) or presets_meant(name, _TUNED, video)
    return Named(label, meant[-1], create(name, meant[-1], **options))


def split_options(entry: str | type[nn.Module]) -> tuple[str, dict[str, Any]]:
    """The name and the options.

    >>> [*map(split_options, ["lowpass:size=7", "mine:Blur", "mine:Blur:size=3,gain=2"])]
    [('lowpass', {'size': 7}), ('mine:Blur', {}), ('mine:Blur', {'size': 3, 'gain': 2})]
    """
    if not isinstance(entry, str):
        return name_of(entry), {}
    name, *options = OPTIONS.split(entry, maxsplit=1)
    return name, parse_assignments([word for text in options for word in text.split(",") if word])


def presets_meant(name: str, preset: str, video: bool) -> list[str]:
    """The presets that a name stands for.

    A network has no handcrafted values, and a filter of one's own has no tuned ones.
    """
    shipped = shipped_presets(name)
    if preset == HANDCRAFTED and is_shipped_network(name):
        return []
    if preset == _TUNED and shipped and _TUNED not in shipped:
        return sorted(shipped, key=lambda n: shipped[n].stat().st_size)
    if preset == _TUNED and not any(map(shipped_presets, name.split("+"))):
        return [HANDCRAFTED]
    return ["video" if video and preset == _TUNED and "video" in shipped else preset]
