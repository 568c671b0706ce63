"""The filters by name."""

import importlib
import operator
import re
import sys
from pathlib import Path

from torch import nn

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.filters.adaptive_bilateral import AdaptiveBilateral
from torchdeblock.filters.apdct import APDCT
from torchdeblock.filters.bilateral import Bilateral
from torchdeblock.filters.blind import BlindDeblock
from torchdeblock.filters.diffusion import Diffusion
from torchdeblock.filters.fuzzy import Fuzzy
from torchdeblock.filters.h264 import H264Deblock
from torchdeblock.filters.learned import LearnedDeblock
from torchdeblock.filters.lowpass import LowPass
from torchdeblock.filters.luo_ward import LuoWard
from torchdeblock.filters.pocs import POCS
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.filters.wiener import BlockWiener
from torchdeblock.filters.zero_mask import ZeroMask
from torchdeblock.layer.chain import Chain

#: A filter that is not one of ours is a ``Filter``, or any module from pixels to pixels.
Kind = type[nn.Module]

_FILTERS: dict[str, Kind] = {}
# The commands give these names another meaning.
_RESERVED = {"jpeg", "none"}
# Classes that the caller has imported by ``module:Class`` or handed to us, by that name.
_MET: dict[str, Kind] = {}


def register(name: str, kind: type[nn.Module]) -> None:
    """Give a filter a name for ``create``, presets, tuning and evaluation.

    Registering a name again replaces its class, so a notebook cell can be run twice.

    Args:
        name: letters, digits, ``-`` and ``_``. The shipped filters' names are refused.
        kind: a subclass of ``Filter``, or of any ``nn.Module`` from pixels to pixels.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise UsageError(f"a filter's name is made of letters, digits, - and _, got {name!r}")
    if name in _RESERVED:
        raise UsageError(f"the filter name {name!r} is taken by torchdeblock; choose another")
    _FILTERS[name] = _checked(kind)


def list_filters() -> list[str]:
    """The names of the shipped filters, then those of the registered ones."""
    return list(_FILTERS)


def filter_class(name: str | Kind) -> Kind:
    """The class for a name or ``module:Class``, which may be imported.

    So ``name`` must come from the user. For a name from a file there is :func:`known_class`.
    """
    if not isinstance(name, str):
        return _checked(name)
    if name in _FILTERS:
        return _FILTERS[name]
    if ":" not in name:
        raise UsageError(f"{unknown('filter', name, _FILTERS)}, or give yours as module:Class")
    try:
        _MET[name] = _checked(imported(name))
    except UsageError:
        # A class that was defined inside a function cannot be found by its name.
        if name not in _MET:
            raise
    return _MET[name]


def known_class(name: str) -> Kind | None:
    """The class for a name, if the caller has registered it or named it before. Never imports."""
    registered = {class_path(kind): kind for kind in _FILTERS.values()}
    return _FILTERS.get(name) or registered.get(name) or _MET.get(name)


def name_of(model: nn.Module | Kind) -> str:
    """The inverse of :func:`filter_class`, also for chains: a name, or else ``module:Class``."""
    if isinstance(model, Chain):
        return "+".join(name_of(member) for member in model.members)
    kind = model if isinstance(model, type) else type(model)
    path = class_path(kind)
    # By path too: a module may be older than the last run of the cell that defines its class.
    names = [name for name, other in _FILTERS.items() if other is kind]
    names += [name for name, other in _FILTERS.items() if class_path(other) == path]
    if not names:
        _MET[path] = kind
    return names[0] if names else path


def class_path(kind: Kind) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def is_shipped(kind: Kind) -> bool:
    return kind is Chain or any(kind is _FILTERS.get(name) for name in _RESERVED)


def _checked(kind: object) -> Kind:
    if isinstance(kind, type) and issubclass(kind, nn.Module):
        return kind
    found = f"the class {kind.__name__}" if isinstance(kind, type) else f"a {type(kind).__name__}"
    raise UsageError(
        f"expected a class derived from td.Filter or nn.Module, got {found}"
        + ("; pass its class" if isinstance(kind, nn.Module) else "")
    )


def imported(name: str, what: str = "class") -> object:
    """What a user's ``module:name`` stands for."""
    module_name, _, attribute = name.partition(":")
    if not re.fullmatch(r"\w[\w.-]*:\w[\w.]*", name) or module_name.endswith(".py"):
        raise UsageError(f"cannot import {name!r}; for MyFilter in mine.py write mine:MyFilter")
    # An installed command does not have the current folder on its path.
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == module_name
        cure = "; put it in the current folder or on PYTHONPATH" if absent else ""
        raise UsageError(f"cannot import {name}: {type(error).__name__}: {error}{cure}") from error
    finally:
        sys.path.remove(folder)
    try:
        return operator.attrgetter(attribute)(module)
    except AttributeError:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise unknown(what, attribute, known, where=module_name) from None


register("bilateral", Bilateral)
register("adaptive-bilateral", AdaptiveBilateral)
register("wiener", BlockWiener)
register("fuzzy", Fuzzy)
register("diffusion", Diffusion)
register("lowpass", LowPass)
register("pocs", POCS)
register("h264", H264Deblock)
register("zero-mask", ZeroMask)
register("luo-ward", LuoWard)
register("apdct", APDCT)
register("learned", LearnedDeblock)
register("blind", BlindDeblock)
register("temporal", TemporalDeblock)
_RESERVED.update(_FILTERS)
