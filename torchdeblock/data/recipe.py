"""The damages of a layer, and what a seed draws from them for each image."""

import weakref
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np

from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.data.stages import Function, Size, Stage, in_8_bits, stage_named
from torchdeblock.jobs.damage_steps import Span, Step, parse_steps

FUNCTION = "function"
# Drawn values have so many decimals, so that their text gives the same damage again.
_DECIMALS = 3
# Separate streams of random numbers.
_CHOICE, _VALUES, _BATCH, _NOISE = range(4)

# An op takes no Python object, so it finds a user's function by a number.
_FUNCTIONS: weakref.WeakValueDictionary[int, Function] = weakref.WeakValueDictionary()


class Draw(NamedTuple):
    """What one image got. As text, it is a description that does the same again, but for noise.

    Attributes:
        choice: the damage's place in the layer's list.
        stages: each stage's name and values, such as ``("webp", (55,))``.
    """

    choice: int
    stages: tuple[tuple[str, tuple[float, ...]], ...]

    def __str__(self) -> str:
        return " ".join(
            f"{name}:{','.join(f'{value:g}' for value in values)}" if values else name
            for name, values in self.stages
        )


def recipe_text(damages: Sequence[str | Function], subsampling: str) -> str:
    """A recipe as an argument for an op. It holds for as long as the functions live."""
    _FUNCTIONS.update({id(each): each for each in damages if isinstance(each, Function)})
    texts = (each if isinstance(each, str) else f"@{id(each)}" for each in damages)
    return "|".join([subsampling, *texts])


class Recipe:
    """Chains of stages, of which each image gets one.

    A batch must keep one size. So a stage that changes the size draws once for the batch, and so
    does the choice between chains that change it differently.
    """

    def __init__(self, text: str) -> None:
        subsampling, *self._texts = text.split("|")
        self._ratio = chroma_ratio(subsampling)
        self.chains = [
            (Step(FUNCTION, ()),) if each.startswith("@") else parse_steps(each)
            for each in self._texts
        ]
        self.length = max(map(len, self.chains))
        sizings = {
            tuple((place, step) for place, step in enumerate(chain) if self._resizes(step.name))
            for chain in self.chains
        }
        self._chooses_once = len(sizings) > 1
        self.resizes = any(sizings)
        self.draws_size = self._chooses_once or any(_varies(step) for _, step in sizings.pop())
        steps = [step for chain in self.chains for step in chain]
        self.is_random = len(self.chains) > 1 or any(
            _varies(step) or step.name in ("noise", FUNCTION) for step in steps
        )
        self.names = {step.name for step in steps}

    def draw(self, seed: int, number: int) -> Draw:
        """For the image ``number`` of a batch."""
        choice = 0
        if len(self.chains) > 1:
            rng = np.random.default_rng([seed, _CHOICE, 0 if self._chooses_once else number])
            choice = int(rng.integers(len(self.chains)))
        stages = []
        for place, step in enumerate(self.chains[choice]):
            stream = (_BATCH, 0) if self._resizes(step.name) else (_VALUES, number)
            stages.append((step.name, _drawn(step, [seed, *stream, place])))
        return Draw(choice, tuple(stages))

    def noise(self, seed: int, number: int, place: int) -> np.random.Generator:
        return np.random.default_rng([seed, _NOISE, number, place])

    def stage(self, choice: int, place: int) -> Stage:
        name = self.chains[choice][place].name
        if name != FUNCTION:
            return stage_named(name, self._ratio)
        # The backward pass may outlive the function, and does not call it.
        return _FUNCTIONS.get(int(self._texts[choice][1:])) or Function(_gone)

    def in_8_bits(self, choice: int) -> bool:
        return in_8_bits(step.name for step in self.chains[choice])

    def size(self, seed: int, place: int, size: Size) -> Size:
        """A batch's height and width after a stage."""
        choice, stages = self.draw(seed, 0)
        if place >= len(stages):
            return size
        stage = self.stage(choice, place)
        return stage.size(size, stages[place][1]) if stage.resizes else size

    def _resizes(self, name: str) -> bool:
        return name != FUNCTION and stage_named(name, self._ratio).resizes


@lru_cache(maxsize=256)
def recipe_of(text: str) -> Recipe:
    return Recipe(text)


def _varies(step: Step) -> bool:
    return any(span.low != span.high for span in step.values)


def _drawn(step: Step, seed: list[int]) -> tuple[float, ...]:
    if not _varies(step):
        return tuple(_rounded(span.low, span) for span in step.values)
    rng = np.random.default_rng(seed)
    return tuple(_rounded(span.draw(rng), span) for span in step.values)


def _rounded(value: float, span: Span) -> float:
    return int(value) if span.whole else min(max(round(value, _DECIMALS), span.low), span.high)


def _gone(_: object) -> NoReturn:
    raise RuntimeError("this graph calls the function of a td.Damage that no longer exists")
