"""Damaged patches and coded shots, which cost too much to be made for one iteration."""

from collections.abc import Callable
from typing import Generic, TypeVar

from numpy.random import Generator

Item = TypeVar("Item")


class Pool(Generic[Item]):
    """``size`` items of an endless row, each made from its number when it is first needed.

    The caller moves the pool along the row as the iterations pass. What is drawn does not depend
    on what was drawn before, so a run resumes exactly.
    """

    def __init__(self, make: Callable[[int], Item], size: int) -> None:
        self._make, self._size = make, size
        self._made: dict[int, Item] = {}

    def draw(self, start: float, rng: Generator) -> Item:
        """One of the items from number ``start`` on."""
        numbers = range(int(start), int(start) + self._size)
        number = numbers[rng.integers(self._size)]
        if number not in self._made:
            if len(self._made) == self._size:
                del self._made[min(self._made.keys() - numbers)]
            self._made[number] = self._make(number)
        return self._made[number]
