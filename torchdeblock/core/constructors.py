"""Recording what a module was made with, as one dictionary, and making it again from that."""

import inspect
from collections.abc import Mapping, Sequence
from inspect import Parameter
from typing import Any, ClassVar, Self

from torch import nn

from torchdeblock.core.randomness import borrow_global_generators

#: The attribute that holds the record. It survives copying, and no user's module has its name.
RECORD = "_torchdeblock_arguments"


def record(module: nn.Module, arguments: Mapping[str, Any]) -> None:
    """Add to the arguments that ``module`` is known to be made with."""
    vars(module)[RECORD] = {**vars(module).get(RECORD, {}), **arguments}


def recorded(module: nn.Module) -> dict[str, Any] | None:
    """The arguments by name, or None for a module that was made out of our sight."""
    return vars(module).get(RECORD)


class RecordsArguments(nn.Module):
    """A module whose subclasses record their arguments with no code of their own."""

    not_recorded: ClassVar[Sequence[str]] = ()

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        module = super().__new__(cls)
        arguments = _by_name(cls, positional) | keywords if positional else keywords
        record(module, {key: arguments[key] for key in arguments if key not in cls.not_recorded})
        return module

    @property
    def options(self) -> dict[str, Any]:
        """The recorded arguments, which a preset stores."""
        return vars(self)[RECORD]

    @options.setter
    def options(self, options: dict[str, Any]) -> None:
        vars(self)[RECORD] = options


def constructor_parameters(kind: type) -> dict[str, Parameter]:
    """The parameters of a class's constructor, without ``self``."""
    constructor = inspect.getattr_static(kind, "__init__")
    if constructor is nn.Module.__init__:
        return {}
    return dict(list(inspect.signature(constructor).parameters.items())[1:])


def option_names(kind: type) -> list[str]:
    """The arguments that a constructor takes, with those that it passes on to its bases'."""
    names: dict[str, None] = {}
    for base in (base for base in kind.__mro__[:-1] if "__init__" in vars(base)):
        parameters = constructor_parameters(base).values()
        names |= {p.name: None for p in parameters if p.kind is not p.VAR_KEYWORD}
        if all(p.kind is not p.VAR_KEYWORD for p in parameters):
            break
    return list(names)


def construct(kind: type[nn.Module], arguments: Mapping[str, Any]) -> nn.Module:
    """Call a constructor with arguments by name, also those that it takes only by position."""
    if not kind.__module__.startswith("torchdeblock."):
        borrow_global_generators()
    keywords = dict(arguments)
    positional: list[Any] = []
    parameters = _positional(kind)
    while parameters and (
        parameters[-1].kind is Parameter.POSITIONAL_OR_KEYWORD
        or parameters[-1].name not in keywords
    ):
        parameters.pop()
    for parameter in parameters:
        value = keywords.pop(parameter.name, parameter.default)
        if value is Parameter.empty:
            raise TypeError(f"the argument {parameter.name!r} is missing")
        positional += value if parameter.kind is Parameter.VAR_POSITIONAL else [value]
    return kind(*positional, **keywords)


def _by_name(kind: type, positional: Sequence[Any]) -> dict[str, Any]:
    """Positional arguments by their parameters' names. Those for ``*rest`` make one list."""
    named: dict[str, Any] = {}
    for place, parameter in enumerate(_positional(kind)[: len(positional)]):
        rest = parameter.kind is Parameter.VAR_POSITIONAL
        named[parameter.name] = list(positional[place:]) if rest else positional[place]
    return named


def _positional(kind: type) -> list[Parameter]:
    return [p for p in constructor_parameters(kind).values() if p.kind < Parameter.KEYWORD_ONLY]
