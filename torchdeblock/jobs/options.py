"""A command's options, as one class. Importing this does not import torch.

Each field is a flag, a key of config files and a Python keyword, and its docstring is the help of
all three. ``Annotated`` adds the values it may take and the runs it applies to::

    class CropFlags(Options, group="crop"):
        drawn: Annotated[float, FRACTION, MADE_DAMAGE] = 0.0
"""

import ast
import copy
import inspect
import itertools
import logging
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Annotated, Any, ClassVar, Self, TypeVar, dataclass_transform, get_origin

from torchdeblock.core.errors import UsageError

logger = logging.getLogger(__name__)

Mark = TypeVar("Mark")


@dataclass(frozen=True)
class Range:
    """The values that an option, or each item of a list, may take."""

    words: str
    holds: Callable[[Any], bool]


def at_least(lowest: float) -> Range:
    return Range(f"{lowest} or more", lambda value: lowest <= value < math.inf)


def at_most(highest: float) -> Range:
    return Range(f"{highest:g} or less", lambda value: value <= highest)


POSITIVE = Range("above 0", lambda value: 0 < value < math.inf)
FRACTION = Range("from 0 to 1", lambda value: 0 <= value <= 1)
# A larger number overflows somewhere in torch. Only a limit, which is just compared, may be one.
_FITS = Range("below 2^64", lambda v: not (isinstance(v, int | float) and 2**64 <= v < math.inf))


@dataclass(frozen=True)
class Scope:
    """What an option applies to. Outside it the option is idle, and gets a note if it was given.

    Where the other options cannot tell whether it ``holds``, the run tells ``note_idle``.
    """

    words: str
    holds: Callable[[Any], object] = lambda options: True


@dataclass(frozen=True)
class OrObject:
    """Python may pass an object of this type in the place of a name or a path."""

    type: str


@dataclass(frozen=True)
class Coerced:
    """Python's value goes through this function first."""

    function: Callable[[Any], Any]


@dataclass(frozen=True)
class Option:
    """One field, and the class that declares it."""

    name: str
    annotation: Any
    owner: type["Options"]

    @property
    def type(self) -> Any:
        annotated = get_origin(self.annotation) is Annotated
        return self.annotation.__origin__ if annotated else self.annotation

    @property
    def help(self) -> str:
        return _docstrings(self.owner.__module__).get((self.owner.__name__, self.name), "")

    def marks(self, kind: Callable[..., Mark]) -> list[Mark]:
        return [m for m in getattr(self.annotation, "__metadata__", ()) if type(m) is kind]


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
class _Dataclass:
    """Subclasses are frozen dataclasses. A list or a dict may be a default, and is copied."""

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if isinstance(default := vars(cls).get(name), list | dict):
                setattr(cls, name, field(default_factory=partial(copy.copy, default)))
        dataclass(cls, frozen=True, kw_only=True, eq=False)


class Options(_Dataclass):
    """The base of every command's options.

    A base class that names a ``group`` gives ``--help`` a section, and bases that name the same
    one fill it together. All other fields are everyday flags, which come first.

    Attributes:
        objects: what Python passed in the place of flags: modules, tensors or callables.
        flags: the options that the caller gave, as opposed to defaults and config files.
    """

    command: ClassVar[str]
    group: ClassVar[str]

    objects: dict[str, Any] = field(default_factory=dict)
    flags: dict[str, Any] = field(default_factory=dict)

    def __init_subclass__(cls, group: str = "") -> None:
        cls.group = group
        super().__init_subclass__()

    @classmethod
    @cache
    def declared(cls) -> dict[str, Option]:
        """All options: the class's own, then those of its bases from left to right."""
        options: dict[str, Option] = {}
        for owner in cls.__mro__:
            if issubclass(owner, Options) and owner is not Options:
                for name, annotation in inspect.get_annotations(owner).items():
                    options.setdefault(name, Option(name, annotation, owner))
        return options

    @classmethod
    def settle(cls, flags: Mapping[str, Any], objects: Mapping[str, Any] = {}) -> Self:
        """The checked options, from the flags that were given and any objects from Python."""
        values = {**cls._values(flags, objects), "objects": dict(objects), "flags": dict(flags)}
        options = cls(**values)
        options.check()
        return options

    @classmethod
    def _values(cls, flags: Mapping[str, Any], objects: Mapping[str, Any]) -> Mapping[str, Any]:
        """All that overrides the defaults. A command with config files adds their values."""
        return flags

    def given(self, name: str) -> Any:
        """An option's value, or the object that was passed for it."""
        return self.objects.get(name, getattr(self, name))

    def check(self) -> None:
        """Raise for a value out of its range. A subclass adds what concerns several options."""
        for name, option in self.declared().items():
            value = getattr(self, name)
            items = value if isinstance(value, list) else [value]
            ranges = option.marks(Range) + ([] if name.startswith("max_") else [_FITS])
            for allowed, item in itertools.product(ranges, items):
                if item is not None and not allowed.holds(item):
                    shown = f"{item:g}" if isinstance(item, float) else repr(item)
                    raise UsageError(f"{flag(name)} must be {allowed.words}, got {shown}")

    def note_idle(self, within: Mapping[Scope, int] = {}, inputs: int = 1) -> None:
        """Name the given options that this run ignores, in one line for each reason.

        Args:
            within: whether the run is within a scope, or how many of its ``inputs`` are.
        """
        idle: dict[Scope, list[str]] = {}
        for name in self.flags | self.objects:
            missed = [
                scope
                for scope in self.declared()[name].marks(Scope)
                if not scope.holds(self) or within.get(scope, inputs) < inputs
            ]
            if missed and self.given(name) is not False:
                idle.setdefault(missed[0], []).append(flag(name))
        for scope, names in idle.items():
            verb, subject = ("apply", "they are") if len(names) > 1 else ("applies", "it is")
            note = f"{', '.join(names)} {verb} only to {scope.words}, so {subject} ignored"
            if count := within.get(scope):
                note += f" for {inputs - count} of {inputs} files"
            logger.warning("note: %s", note)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """The text under each field in a module, by class and field. Python itself does not keep it."""
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except OSError:  # A program that is shipped without its source.
        return {}
    found = {}
    for owner in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        for pair in itertools.pairwise(owner.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[owner.name, name] = " ".join(text.split())
    return found
