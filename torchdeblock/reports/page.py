"""What the pages that we write have in common. They get published, so none holds a full path."""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from torchdeblock.core.hardware import machine

# As in --page=PATH or --set weights=PATH.
_KEY_AND_VALUE = re.compile(r"([^/\\]*=)?(.*)", re.DOTALL)


def written_by(command: str) -> str:
    """Markdown that names the command and the machine that a page's figures come from."""
    words = [_KEY_AND_VALUE.findall(word)[0] for word in shlex.split(command)]
    names = public_names(value for _, value in words)
    command = shlex.join(key + names[value] for key, value in words)
    return f"Written by this command, on {machine()}:\n\n```text\n{command}\n```"


def public_names(texts: Iterable[str]) -> dict[str, str]:
    """Each text as a page may show it.

    An absolute path becomes relative to the current folder. One that lies elsewhere keeps only as
    many of its last parts as tell it from the others.
    """
    names = {text: text for text in texts}
    paths = {text: Path(text) for text in names if Path(text).is_absolute()}
    for text, path in paths.items():
        if path.is_relative_to(Path.cwd()):
            names[text] = path.relative_to(Path.cwd()).as_posix()
            continue
        others, count = {*map(Path, names)} - {path}, 1
        while any(other.parts[-count:] == path.parts[-count:] for other in others):
            count += 1
        names[text] = "/".join(["...", *path.parts[1:][-count:]])
    return names
