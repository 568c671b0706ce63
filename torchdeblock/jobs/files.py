"""Writing files without ever leaving half of one, and reading text as people save it."""

import codecs
import errno
import itertools
import logging
import os
import secrets
import stat
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchdeblock.core.errors import UsageError

#: Standard input as a source, and standard output as a target.
STANDARD = Path("-")
MAX_TEXT_BYTES = 64 << 20
_NAMED = 20
# In seconds. A virus scanner holds a file only for a moment.
_PAUSES = (0.05, 0.2, 0.5, 0)

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)

logger = logging.getLogger(__name__)


class WriteError(OSError):
    """A failure to write ``filename``, which prints as one plain line."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


def is_stream(path: Path) -> bool:
    """Whether it is ``-``, a pipe or a device, which can be neither read twice nor replaced."""
    with suppress(OSError):
        if stat.S_ISFIFO(mode := path.stat().st_mode) or stat.S_ISCHR(mode):
            return True
    return path == STANDARD


@contextmanager
def atomic_path(path: Path, *, or_beside: bool = False) -> Iterator[Path]:
    """Yield a hidden sibling of ``path`` to write; it takes the name once the block succeeds.

    A failure to write raises :class:`WriteError`, which names ``path`` and not the sibling.
    Windows replaces no file that is open in a program. The new one then gets a free name beside
    it, which the error gives; with ``or_beside`` a note gives it, and the caller goes on.
    """
    if is_stream(path):
        raise WriteError(errno.ESPIPE, "it is a pipe or a device; give a file's name", str(path))
    partial = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        written = _take_name(partial, path)
    except OSError as error:
        named = Path(str(error.filename or partial))
        if named != partial and named not in path.parents:
            raise  # It is about another file, such as an input.
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    if written != path:
        cause = f"it is open in another program, so the new one is {written}"
        if not or_beside:
            raise WriteError(errno.EACCES, f"{cause}; close it and rename that", str(path))
        logger.warning("note: cannot replace %s: %s", path, cause)


def _take_name(partial: Path, path: Path) -> Path:
    for pause in _PAUSES:
        try:
            return partial.replace(path)
        except PermissionError:
            if path.is_dir():
                raise
            time.sleep(pause)
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return partial.replace(next(other for other in others if not other.exists()))


def check_writable(folder: Path) -> None:
    """Raise unless files can be written in ``folder``, which need not exist. Leaves nothing."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if _is_there(p))
        # Permissions do not tell of a read-only or full disk; only writing does.
        probe = nearest / f".partial-{secrets.token_hex(6)}"
        try:
            probe.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                probe.unlink()
    except OSError as error:
        raise UsageError(f"cannot write in {folder}: {error.strerror}; choose another") from None


def _is_there(path: Path) -> bool:
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    return True


def walk(
    folder: Path,
    suffixes: Collection[str],
    leave_out: Path | None = None,
    also: Callable[[Path], bool] | None = None,
) -> list[Path]:
    """The files below ``folder`` with one of ``suffixes`` in any case, in order, none hidden.

    ``also`` may accept a file of another name. One note counts and names what else there is, but
    for the folder ``leave_out`` inside it.
    """
    found, others = [], []
    left_out = leave_out and leave_out.resolve()

    def unreadable(error: OSError) -> None:
        others.append(f"{os.path.relpath(error.filename, folder)}/ ({error.strerror})")

    for parent, folders, names in os.walk(folder, onerror=unreadable):
        below = (Path(parent, name) for name in sorted(folders) if not name.startswith("."))
        kept = [path for path in below if path.resolve() != left_out]
        folders[:] = [path.name for path in kept]
        others += [f"{path.relative_to(folder)}/ (a link)" for path in kept if path.is_symlink()]
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            is_named = path.name.lower().endswith(tuple(suffixes))
            if not is_stream(path.absolute()) and (is_named or (also and also(path.absolute()))):
                found.append(path)
            else:
                others.append(str(path.relative_to(folder)))
    if others:
        more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
        what = "1 file that is" if len(others) == 1 else f"{len(others)} files that are"
        listing = ", ".join(others[:_NAMED]) + more
        logger.warning("%s: note: skipped %s not of a kind read here: %s", folder, what, listing)
    return found


def write_text(path: Path, text: str, *, or_beside: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, or_beside=or_beside) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def read_text(path: Path, fallback: str | None = None) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, with or without a mark, with any line ending.

    Anything else is refused, or read with a warning in the encoding ``fallback``.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_TEXT_BYTES:
        raise UsageError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB: is it the right file?")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if fallback is None:
            raise UsageError(f"{path}: line {line} is not Unicode text; save it as UTF-8") from None
        logger.warning("%s is not Unicode text, so it is read as %s", path, fallback)
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    if 0 in data[:2]:  # An ASCII character in UTF-16 without a mark.
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
