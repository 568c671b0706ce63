"""A file's bytes, of whatever format, and the error for damaged ones."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchdeblock.core.errors import InputError

Bytes = bytes | mmap.mmap


@contextmanager
def mapped(path: Path) -> Iterator[Bytes]:
    """The file's bytes, read from disk only as far as they are used."""
    try:
        if path.stat().st_size == 0:
            raise InputError("the file is empty; copy or download it again")
        with path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the path") from None
    with data:
        yield data


def damaged(cause: str, *, salvageable: bool = False) -> InputError:
    other_way = ", or get what is there with restore --salvage" if salvageable else ""
    return InputError(f"damaged or truncated ({cause}); get a whole copy{other_way}")
