"""Parsing a command's flags into its class of options."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_origin

import tyro

from torchdeblock.cli.shell import at_home, expanded
from torchdeblock.jobs.options import Option, Options

Kind = TypeVar("Kind", bound=Options)
_HELP = ("-h", "--help")


class BatchFlags(Options):
    inputs: tyro.conf.Positional[list[Path]]
    """Files or folders."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """A file for one input, or a folder that mirrors the inputs."""
    overwrite: bool = False
    """Replace outputs that exist, instead of skipping them."""


def parse_flags(kind: type[Kind], arguments: Sequence[str]) -> Kind:
    """The settled options. ``--help`` shows the defaults that the other flags lead to."""
    defaults = {field.name: _default(field) for field in dataclasses.fields(kind)}
    others = [word for word in arguments if word not in _HELP]
    if len(others) < len(arguments):
        if "config" in defaults:
            defaults = vars(parse_flags(kind, others))
        _parse(kind, ["--help"], defaults)

    # A flag that is given at its default still overrides a config file.
    words = (word[2:].partition("=")[0].replace("-", "_") for word in others if word[:2] == "--")
    named = {word.removeprefix("no_") for word in words}
    given = {
        name: _as_a_shell_would(value)
        for name, value in _parse(kind, others, defaults).items()
        if value is not None and (name in named or value != defaults[name])
    }
    return kind.settle(given)


def _as_a_shell_would(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(item, Path) for item in value):
        return expanded(value)
    return at_home(value) if isinstance(value, Path) else value


def _parse(kind: type[Options], words: Sequence[str], defaults: dict[str, Any]) -> dict[str, Any]:
    """The value of every flag. tyro gets a dataclass with one nested in it for each group."""
    groups: dict[str, list[Option]] = {}
    for option in kind.declared().values():
        if get_origin(option.type) is not dict:  # A mapping has no flag.
            groups.setdefault(option.owner.group, []).append(option)

    def fields(options: list[Option]) -> list[Any]:
        return [
            (o.name, Annotated[o.annotation, tyro.conf.arg(help=o.help)], _field(defaults[o.name]))
            for o in options
        ]

    everyday, nested = fields(groups.pop("")), {}
    for name, options in groups.items():
        group = _dataclass(fields(options), options[0].owner.__doc__)
        nested[f"{name}_"] = Annotated[group, tyro.conf.arg(name=name)]
    whole = _dataclass([*everyday, *nested.items()], kind.__doc__)

    prog, marks = f"torchdeblock {kind.command}", (tyro.conf.OmitArgPrefixes,)
    values = vars(tyro.cli(whole, prog=prog, args=words, config=marks))
    for name in nested:
        values |= vars(values.pop(name))
    return values


def _dataclass(fields: list[Any], text: str | None) -> Any:
    return dataclasses.make_dataclass("Flags", fields, namespace={"__doc__": text}, kw_only=True)


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


def _field(default: Any) -> Any:
    required = default is dataclasses.MISSING
    return dataclasses.field() if required else dataclasses.field(default_factory=lambda: default)
