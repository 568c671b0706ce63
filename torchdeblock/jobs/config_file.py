"""YAML configs: their keys are a command's flags, and are checked against its dataclass."""

import dataclasses
import json
import logging
import os
import shlex
import typing
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pydantic
import yaml

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.migrations import VERSIONS, checked_version
from torchdeblock.jobs.files import read_text, write_text

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the configs inside the package; a checkout holds them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

logger = logging.getLogger(__name__)


def shipped_config(name: str) -> Path | None:
    """The package's config with this name, such as ``bilateral`` or ``sweep-bilateral``."""
    return next((path for path in SHIPPED.glob("*.yaml") if path.stem == name), None)


def find_config(path: Path) -> Path:
    """``path`` itself, or the shipped config that ``NAME`` or ``configs/NAME.yaml`` stands for."""
    if path.is_file() or path.parent not in (Path(), Path("configs")):
        return path
    return shipped_config(path.name.removesuffix(".yaml")) or path


def read_config(path: Path, kind: type) -> dict[str, Any]:
    """The values that a file sets, converted to the types of the dataclass ``kind``."""
    try:
        document = yaml.safe_load(read_text(path))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        if isinstance(error, UsageError):
            raise
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise UsageError(f"{path}{where}: not valid YAML: {problem}") from None
    document = {} if document is None else document
    if not isinstance(document, dict):
        raise UsageError(f"{path} must hold lines of the form 'key: value'")
    checked_version("config", document.pop("version", VERSIONS["config"]), path)
    types = typing.get_type_hints(kind)
    values = {}
    for key, value in document.items():
        name = str(key).replace("-", "_")
        if name not in types:
            raise unknown("key", key, types, where=path)
        values[name] = _convert(value, types[name], f"{path}: the key {key!r}")
    return values


def converted(keywords: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """A Python call's keywords as values of the dataclass ``kind``. None means not given."""
    types = typing.get_type_hints(kind)
    return {
        name: _convert(value, types[name], f"{name}={value!r}")
        for name, value in keywords.items()
        if value is not None
    }


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def note_ignored(given: Iterable[str], idle: Collection[str]) -> None:
    """Say in one line which of the given flags are ``idle`` in this run."""
    if names := [flag(name) for name in given if name in idle]:
        verb = "do" if len(names) > 1 else "does"
        logger.warning("note: %s %s not apply to this run, so ignored", ", ".join(names), verb)


def as_command(command: str, flags: Mapping[str, Any]) -> str:
    """The command line that gives these values.

    >>> as_command("tune", {"damage": ["jpeg:20 webp:80"], "quality": [10.0], "ranges": False})
    "torchdeblock tune --damage 'jpeg:20 webp:80' --quality 10 --no-ranges"
    """
    words = ["torchdeblock", command]
    for name, value in flags.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif isinstance(value, dict):
            words += ["--set", *(f"{key}={json.dumps(v, default=str)}" for key, v in value.items())]
        else:
            items = value if isinstance(value, list) else [value]
            words += [flag(name), *(f"{v:g}" if isinstance(v, float) else str(v) for v in items)]
    return shlex.join(words)


def write_config(config: Any, path: Path, leave_out: tuple[str, ...] = ()) -> None:
    """Write a dataclass so that :func:`read_config` gives it back."""
    values = pydantic.TypeAdapter(dict).dump_python(dataclasses.asdict(config), mode="json")
    kept = {key: value for key, value in values.items() if key not in leave_out}
    document = {"version": VERSIONS["config"], **kept}
    write_text(path, yaml.safe_dump(document, sort_keys=False, default_flow_style=None))


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Read ``KEY=VALUE`` words, whose values are YAML.

    >>> parse_assignments(["radius=3", "mode=linear"])
    {'radius': 3, 'mode': 'linear'}
    """
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        try:
            values[key.replace("-", "_")] = yaml.safe_load(text)
        except yaml.YAMLError:
            equals = ""
        if not equals or not text:
            raise UsageError(f"cannot read {assignment!r}; write it as KEY=VALUE, as in radius=3")
    return values


def _convert(value: object, annotation: Any, where: str) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if typing.get_origin(annotation) is list and not isinstance(value, list | tuple | range):
        value = [value]
    rules = pydantic.ConfigDict(coerce_numbers_to_str=True)
    try:
        return pydantic.TypeAdapter(annotation, config=rules).validate_python(value)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]["msg"]
        raise UsageError(f"{where}: {problem[0].lower()}{problem[1:]}") from None
