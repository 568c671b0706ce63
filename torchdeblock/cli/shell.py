"""What differs between shells. Those of Windows leave wildcards and ``~`` to the program."""

import glob
import os
import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path


def at_home(path: Path) -> Path:
    """A path whose leading ``~`` is the home folder, unless a file here has that name."""
    return path.expanduser() if path.parts[:1] == ("~",) and not os.path.lexists("~") else path


def expanded(paths: Iterable[Path]) -> list[Path]:
    """Paths with ``*`` and ``?`` replaced by their matches. A file of that very name wins.

    Brackets are no wildcards, since names such as ``photo [1].jpg`` are common.
    """
    found = []
    for path in map(at_home, paths):
        pattern = "" if os.path.lexists(path) else str(path).replace("[", "[[]")
        matches = glob.glob(pattern, recursive=True)  # noqa: PTH207  Path.glob takes no full path.
        found += sorted(map(Path, matches)) or [path]
    return found


def curves_hint(logdir: Path) -> str:
    """The command that shows a run, ready to paste."""
    word = str(logdir)
    if sys.platform != "win32":
        word = shlex.quote(word)
    elif re.search(r"[^\w\\/:.+-]", word):
        word = f'"{word}"'  # cmd.exe takes single quotes as part of the name.
    return f"Curves: tensorboard --logdir {word}"
