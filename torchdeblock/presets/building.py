"""Making a filter from its classes and options. Nothing here turns a name into an import."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torchdeblock.core.constructors import construct, option_names
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.layer.chain import Chain
from torchdeblock.layer.filter import INPUT_OPTIONS, Filter
from torchdeblock.presets.arguments import record_plain
from torchdeblock.presets.registry import Kind, name_of

# These can be assigned to any Filter, also one whose constructor does not pass them on.
_ASSIGNABLE = (*INPUT_OPTIONS, "project", "strength", "fade")
_REFUSALS = (TypeError, ValueError, OverflowError)


def build(kinds: Sequence[Kind], options: Mapping[str, Any]) -> nn.Module:
    """One filter, or a chain of several whose own options are listed under ``members``."""
    if len(kinds) == 1:
        return _build(kinds[0], options, name_of(kinds[0]))
    listed = options.get("members", [{}] * len(kinds))
    if not isinstance(listed, list) or [type(each) for each in listed] != [dict] * len(kinds):
        raise UsageError(f"the option 'members' must list the options of {len(kinds)} filters")
    members = [build([kind], own) for kind, own in zip(kinds, listed, strict=True)]
    own = {key: value for key, value in options.items() if key != "members"}
    return _build(Chain, own, "+".join(map(name_of, kinds)), members=members)


def accepted_options(kind: Kind) -> list[str]:
    """What :func:`build` takes for a class: its constructor's arguments, and any Filter's."""
    return list(dict.fromkeys([*option_names(kind), *_ASSIGNABLE * issubclass(kind, Filter)]))


def _build(kind: Kind, options: Mapping[str, Any], name: str, **fixed: Any) -> nn.Module:
    taken = option_names(kind)
    assigned = [key for key in accepted_options(kind) if key not in taken]
    passed = {key: value for key, value in options.items() if key not in assigned}
    try:
        model = construct(kind, passed | fixed)
    except _REFUSALS as error:
        for option in passed.keys() - taken:
            raise unknown(f"option of {name}", option, taken or ["none"]) from None
        wrong = [key for key, value in passed.items() if _fails(kind, {key: value} | fixed)]
        if _fails(kind, fixed):
            raise UsageError(f"cannot make {name}: {error}") from None
        culprit = f"the option {wrong[0]!r}" if len(wrong) == 1 else f"the options {list(passed)}"
        raise UsageError(f"{culprit} of {name}: {error}") from None
    for key in (key for key in assigned if key in options):
        setattr(model, key, options[key])
    if not isinstance(model, Filter):
        record_plain(model, options)
    return model


def _fails(kind: Kind, options: Mapping[str, Any]) -> bool:
    try:
        construct(kind, options)
    except _REFUSALS:
        return True
    return False
