"""A graph in either format, as the self-check and ``export`` see it."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Graph(NamedTuple):
    """A file's bytes before they are written.

    Attributes:
        run: from the file's inputs to its output.
        runtime: the name of what runs it.
        smallest: the least height and width that it takes.
        readings: lines of the user's code whose sizes or values became constants.
    """

    content: bytes
    run: Callable[..., Tensor]
    runtime: str
    smallest: int
    readings: list[str]
