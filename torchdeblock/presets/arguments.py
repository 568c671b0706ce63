"""A module's constructor arguments as a preset holds them.

A ``Filter`` records its own, and ``create`` records those of a plain module. Nothing of ours runs
when a user makes a plain module directly, so that one must show them in attributes of the same
names, as torch's own layers do.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.core import randomness
from torchdeblock.core.constructors import (
    RECORD,
    RecordsArguments,
    construct,
    constructor_parameters,
    option_names,
    record,
    recorded,
)

#: Stands in a preset for an argument that must be passed again.
UNSAVED = {"$unsaved": True}

_TUPLE = "$tuple"
_FIRST_ATTRIBUTES = "_torchdeblock_first_attributes"
_BOOKKEEPING = {*vars(nn.Module()), RECORD, _FIRST_ATTRIBUTES}


def record_plain(model: nn.Module, arguments: Mapping[str, Any]) -> None:
    """Record what a plain module was just made with, without holding on to what JSON cannot."""
    record(model, {name: from_json(to_json(value)) for name, value in arguments.items()})
    vars(model)[_FIRST_ATTRIBUTES] = _attributes(model)


def arguments_of(model: nn.Module) -> dict[str, Any]:
    """The constructor's arguments as JSON, with :data:`UNSAVED` for each that cannot be had."""
    if (given := recorded(model)) is None:
        return _shown_arguments(model)
    arguments = {name: to_json(value) for name, value in given.items()}
    if isinstance(model, RecordsArguments):
        return arguments
    return arguments | _differing(_attributes(model), vars(model)[_FIRST_ATTRIBUTES])


def unsaved(arguments: Mapping[str, Any]) -> list[str]:
    """The names of the arguments that must be passed again."""
    return [
        name for name, value in arguments.items() if isinstance(value, dict) and value == UNSAVED
    ]


def to_json(value: object) -> Any:
    """``value`` in a form from which :func:`from_json` gives it back, or else :data:`UNSAVED`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return UNSAVED if math.isnan(value) else value
    if type(value) in (list, tuple):
        items = [to_json(item) for item in value]  # type: ignore[attr-defined]
        return UNSAVED if UNSAVED in items else items if type(value) is list else {_TUPLE: items}
    if type(value) is dict and all(type(key) is str and key[:1] != "$" for key in value):
        entries = {key: to_json(item) for key, item in value.items()}
        return UNSAVED if UNSAVED in entries.values() else entries
    return UNSAVED


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {_TUPLE}:
        return tuple(from_json(value[_TUPLE]))
    return {key: from_json(item) for key, item in value.items()}


def _attributes(model: nn.Module) -> dict[str, Any]:
    """The attributes that have an argument's name, as JSON."""
    found = {n: to_json(getattr(model, n, model)) for n in option_names(type(model))}
    return {name: value for name, value in found.items() if value != UNSAVED}


def _differing(values: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if others.get(name) != value}


def _shown_arguments(model: nn.Module) -> dict[str, Any]:
    """A module's attributes, which count as all of its arguments only if they build it again."""
    shown = _attributes(model)
    try:
        with randomness.unmoved():  # Saving must not move a run's random numbers.
            twin = construct(type(model), from_json(shown))
        twin.load_state_dict(model.state_dict())
    except Exception:  # The constructor is the user's.
        wrong = {}
    else:
        if _same(twin, model):
            return shown
        wrong = _differing(shown, _attributes(twin))
    names = option_names(type(model)) or constructor_parameters(type(model))
    return {name: UNSAVED if name in wrong else shown.get(name, UNSAVED) for name in names}


def _contents(module: nn.Module) -> dict[str, Any]:
    plain = {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}
    tensors = *module.named_parameters(recurse=False), *module.named_buffers(recurse=False)
    return plain | dict(tensors) | dict(module.named_children())


def _same(a: Any, b: Any) -> bool:
    if type(a) is not type(b):
        return False
    if isinstance(a, nn.Module):
        a, b = _contents(a), _contents(b)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Tensor):
        return torch.equal(a, b.to(a))
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else (a == b) is True
