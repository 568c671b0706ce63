"""A user's ``Dataset`` whose random transforms give each item one look."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchdeblock.core.randomness import globally_seeded


@dataclass
class Repeatable(Sequence[Any]):
    """An item is the same whenever it is read, and in whichever process."""

    dataset: Any

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, number: Any) -> Any:
        with globally_seeded(number):
            return self.dataset[number]
