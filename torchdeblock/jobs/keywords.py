"""A command's options as the keywords of its Python function."""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

from torchdeblock.core.errors import unknown
from torchdeblock.jobs.config_file import convert
from torchdeblock.jobs.options import Coerced, Option, Options, OrObject

Kind = TypeVar("Kind", bound=Options)
Function = TypeVar("Function", bound=Callable[..., Any])


def from_keywords(kind: type[Kind], keywords: Mapping[str, Any]) -> Kind:
    """The settled options of a Python call."""
    return kind.settle(*parted(kind, keywords))


def parted(
    kind: type[Options], keywords: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that a config file could hold, and the others. None means not given."""
    declared, flags, objects = kind.declared(), {}, {}
    for name, value in keywords.items():
        if name not in declared:
            raise TypeError(str(unknown("keyword", name, declared, where=f"{kind.command}()")))
        if value is None:
            continue
        option = declared[name]
        if option.marks(OrObject) and not _is_text(value):
            objects[name] = value
            continue
        for coerced in option.marks(Coerced):
            value = coerced.function(value)
        flags[name] = convert(value, option.type, f"{name}={value!r}")
    return flags, objects


def with_keywords(kind: type[Options]) -> Callable[[Function], Function]:
    """Spell out a function's ``**flags`` in its signature and docstring, as ``help`` shows them."""

    def spell_out(function: Any) -> Any:
        signature, text = inspect.signature(function), inspect.getdoc(function) or ""
        *named, _ = signature.parameters.values()
        options = [o for o in kind.declared().values() if o.name not in signature.parameters]
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(o.name, keyword, default=None, annotation=_annotation(o))
            for o in options
        ]
        function.__signature__ = signature.replace(parameters=[*named, *added])

        # What the docstring says of an option holds for Python, so it stands for the flag's help.
        defaults = kind()
        lines = "".join(_entry(o, defaults) for o in options if f"\n    {o.name}:" not in text)
        function.__doc__ = text.replace("\nReturns:", lines + "\nReturns:")
        return function

    return spell_out


def _is_text(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _entry(option: Option, defaults: Options) -> str:
    """An option's lines under ``Args:``."""
    text = f"    {option.name}: {option.help}"
    if (default := getattr(defaults, option.name)) not in (None, [], {}):
        text += f" Default: ``{default!r}``."
    return textwrap.fill(text, 96, subsequent_indent=" " * 8, break_on_hyphens=False) + "\n"


def _annotation(option: Option) -> str:
    objects = [mark.type for mark in option.marks(OrObject)]
    return " | ".join([_spelled(option.type), *objects, "None"])


def _spelled(kind: Any) -> str:
    """The types that :func:`convert` takes for a field's."""
    if get_origin(kind) in (Union, UnionType):
        return " | ".join(_spelled(member) for member in get_args(kind) if member is not NoneType)
    if get_origin(kind) is list:
        item = _spelled(*get_args(kind))
        return f"{item} | Sequence[{item}]"
    return "PathLike" if kind is Path else inspect.formatannotation(kind).replace("typing.", "")
