"""Names in the results for what a user passed without one."""

import itertools
import re
from collections.abc import Container
from functools import partial


def called(thing: object) -> str:
    """The name of a function, of an object's class, or at the end of ``module:name``."""
    if isinstance(thing, str):
        return re.split("[:.]", thing)[-1]
    if isinstance(thing, partial):
        return called(thing.func)
    return getattr(thing, "__name__", type(thing).__name__).strip("<>")


def free_name(name: str, taken: Container[str]) -> str:
    """``name``, with a number after it if that is needed."""
    choices = itertools.chain([name], (f"{name} {n}" for n in itertools.count(2)))
    return next(choice for choice in choices if choice not in taken)
