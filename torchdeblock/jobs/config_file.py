"""YAML configs: their keys are a command's flags, and are checked against its options."""

import os
import re
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import pydantic
import yaml

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.migrations import VERSIONS, checked_version
from torchdeblock.jobs.files import read_text, write_text
from torchdeblock.jobs.options import Options

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the configs inside the package; a checkout holds them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_EXPONENTIAL = re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+")


def shipped_config(name: str) -> Path | None:
    """The package's config with this name, such as ``bilateral`` or ``sweep-bilateral``."""
    return next((path for path in SHIPPED.glob("*.yaml") if path.stem == name), None)


def find_config(path: Path) -> Path:
    """``path`` itself, or the shipped config that ``NAME`` or ``configs/NAME.yaml`` stands for."""
    if path.is_file() or path.parent not in (Path(), Path("configs")):
        return path
    return shipped_config(path.name.removesuffix(".yaml")) or path


def read_config(path: Path, kind: type[Options]) -> dict[str, Any]:
    """The values that a file sets, converted to the types of its options."""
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
    types: dict[str, Any] = {name: option.type for name, option in kind.declared().items()}
    types["objects"] = dict[str, Any]  # A run's own file names what it got from Python.
    values = {}
    for key, value in document.items():
        name = str(key).replace("-", "_")
        if name not in types:
            raise unknown("key", key, types, where=path)
        values[name] = convert(value, types[name], f"{path}: the key {key!r}")
    return values


def write_config(config: Options, path: Path, leave_out: tuple[str, ...] = ()) -> None:
    """Write options so that :func:`read_config` gives them back."""
    values = {key: getattr(config, key) for key in (*config.declared(), "objects")}
    values = pydantic.TypeAdapter(dict).dump_python(values, mode="json")
    kept = {key: value for key, value in values.items() if key not in leave_out}
    document = {"version": VERSIONS["config"], **kept}
    write_text(path, yaml.safe_dump(document, sort_keys=False, default_flow_style=None))


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """Read ``KEY=VALUE`` words, whose values are YAML.

    >>> parse_assignments(["radius=3", "mode=linear"])
    {'radius': 3, 'mode': 'linear'}
    >>> parse_assignments(["sigma=2e-9"])
    {'sigma': 2e-09}
    """
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        try:
            # PyYAML takes 2e-9 for text, since it has no point.
            value = float(text) if _EXPONENTIAL.fullmatch(text) else yaml.safe_load(text)
            values[key.replace("-", "_")] = value
        except yaml.YAMLError:
            equals = ""
        if not equals or not text:
            raise UsageError(f"cannot read {assignment!r}; write it as KEY=VALUE, as in radius=3")
    return values


def convert(value: object, annotation: Any, where: str) -> Any:
    """A value from a file or from Python as an option's type. One item stands for a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if get_origin(annotation) is list and not isinstance(value, list | tuple | range):
        value = [value]
    rules = pydantic.ConfigDict(coerce_numbers_to_str=True)
    try:
        return pydantic.TypeAdapter(annotation, config=rules).validate_python(value)
    except pydantic.ValidationError as error:
        if choices := _choices(annotation):
            raise unknown("value", value, choices, where) from None
        problem = error.errors()[0]["msg"]
        raise UsageError(f"{where}: {problem[0].lower()}{problem[1:]}") from None


def _choices(annotation: Any) -> list[str]:
    """The values of a ``Literal``, also of one that may be None."""
    kinds = (annotation, *get_args(annotation))
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
