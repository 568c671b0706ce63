"""Lists the public surface of whichever torchdeblock is on the path.

PYTHONPATH=checkout-of-the-release python tests/releases/surface.py tests/releases/COMMIT
"""

import contextlib
import dataclasses
import inspect
import io
import os
import re
import sys
from pathlib import Path
from unittest import mock

import torch
import yaml
from torch import nn

import torchdeblock as td
from torchdeblock.cli import COMMANDS, main
from torchdeblock.filters.setting import Setting

REQUIRED = "(required)"
_OF_ANY_MODULE = {*dir(nn.Module()), *dir(tuple)}
_ARGUMENTS = {
    "Chain": [td.LowPass(), td.LowPass()],
    "Damage": ["jpeg:50"],
    "Deblock": ["lowpass"],
    "Quantizer": [torch.ones(8, 8)],
    "Setting": [1.0],
}


def public_objects():
    """By name. ``evaluate()`` stands for the class of what ``evaluate`` returns."""
    found = {"filters.setting.Setting": Setting}
    for name in td.__all__:
        if inspect.ismodule(item := getattr(td, name)):
            found |= {f"{name}.{inner}": getattr(item, inner) for inner in item.__all__}
        else:
            found[name] = item
    for name, item in list(found.items()):
        result = inspect.isfunction(item) and inspect.signature(item).return_annotation
        is_ours = inspect.isclass(result) and result.__module__.startswith("torchdeblock")
        if is_ours and result not in found.values():
            found[f"{name}()"] = result
    return found


def members(kind):
    """The methods and attributes of a class, with those that an instance adds."""
    names = set(dir(kind))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif not inspect.isabstract(kind) and not issubclass(kind, tuple):
        names |= set(dir(kind(*_ARGUMENTS.get(kind.__name__, ()))))
    names -= _OF_ANY_MODULE - {"forward"}
    return sorted(name for name in names if name.isidentifier() and name[0] != "_")


def parameters(function):
    """The names that may go by position, in order, and every name's default.

    The keywords that a constructor hands on to its base class count as its own.
    """
    own = inspect.signature(function).parameters.values()
    positional = [p for p in own if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    order = ["*" if p.kind is p.VAR_POSITIONAL else p.name for p in positional if p.name != "self"]
    defaults = {}
    for each in _constructors(function) or [function]:
        defaults.pop("**", None)
        for p in inspect.signature(each).parameters.values():
            if p.kind is p.VAR_KEYWORD:
                defaults["**"] = None
            elif p.name != "self" and p.kind is not p.VAR_POSITIONAL:
                defaults.setdefault(p.name, _stated(p.default))
        if "**" not in defaults:
            break
    return {"positional": order, "defaults": defaults}


def _constructors(kind):
    ours = [base for base in getattr(kind, "__mro__", ()) if "torchdeblock" in base.__module__]
    return [base.__init__ for base in ours if "__init__" in vars(base)]


def _stated(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    return default if isinstance(default, bool | int | float | str | None) else repr(default)


def flags(command):
    """The flags that ``--help`` lists, each with its choices."""
    wide, printed = mock.patch.dict(os.environ, COLUMNS="1000"), io.StringIO()
    with wide, contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    found = {}
    for usage in re.findall(r"[ │] (-\S+(?: \S+)*)", printed.getvalue()):
        choices = set(",".join(re.findall(r"{(.*?)}", usage)).split(",")) - {"", "None"}
        for flag in re.findall(r"(?:^|, )(--?[a-z][\w-]*)", usage):
            found[flag] = sorted(choices)
    return found


def listing():
    names = {}
    for name, item in public_objects().items():
        names[name] = None if name.endswith("()") else parameters(item)
        for member in members(item) if inspect.isclass(item) else ():
            method = getattr(item, member, None)
            names[f"{name}.{member}"] = parameters(method) if inspect.isroutine(method) else None
    commands = [*(name for name in COMMANDS if name != "study"), "study make", "study score"]
    return {"names": names, "commands": {command: flags(command) for command in commands}}


if __name__ == "__main__":
    text = yaml.safe_dump(listing(), default_flow_style=None, width=1000)
    Path(sys.argv[1], "surface.yaml").write_text(text)
