"""What ``evaluate`` and ``sweep`` score filters on: each image or clip under each damage."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.codec import Coded
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.errors import UsageError
from torchdeblock.data.conditions import damages_of, scopes_of
from torchdeblock.data.damage import DamageCondition, Synthetic, by_tables
from torchdeblock.data.form import EIGHT_BITS, Form
from torchdeblock.data.originals import Images, image_paths
from torchdeblock.data.sample import Sample, accepted_channels
from torchdeblock.experiments.config import RANDOM, ExperimentConfig
from torchdeblock.jobs import ranks
from torchdeblock.jobs.formats import DATA_SUFFIXES, IMAGE_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.jobs.options import Scope
from torchdeblock.jobs.run_options import MIXED_DAMAGE
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.values import steps_of

_DEFAULT_QUALITIES = (10.0, 30.0, 50.0)
_SHOT_SIDE = 160


@dataclass(frozen=True)
class Case:
    """One damaged image, volume or clip, as ``data/form.py`` describes them.

    Attributes:
        bits: its size, where the last stage of the damage tells it.
        steps: Q_av for luma and any chroma, where it has tables.
        filtered: gives a module's output for it.
        is_volume: whether its first axis holds slices, and not a clip's frames.
    """

    damage: DamageCondition
    reference: Tensor
    plain: Tensor
    bits: int | None
    steps: list[float] | None
    filtered: Callable[[nn.Module], Tensor]
    is_volume: bool = False

    def batch(self, pixels: Tensor) -> Tensor:
        """Pixels of this case as metrics take them: a volume as ``(1, D, C, H, W)``."""
        return pixels[None] if self.is_volume else pixels

    def shown(self, pixels: Tensor) -> Tensor:
        """One picture of such pixels: a volume's middle slice, or a clip's last frame."""
        return (
            pixels[len(pixels) // 2]
            if self.is_volume
            else pixels.reshape(-1, *pixels.shape[-3:])[-1]
        )


class Cases:
    """The data and the damages of an experiment. Items are read by number, as they are needed.

    How they are read depends on the filters, so :meth:`suit` comes first.
    """

    images: Images
    #: For each item, the sets that it counts in.
    sets: list[list[str]]

    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.damages = config, _damages(config)
        self.device = ranks.choose_device(config.device)
        self.of_clips = bool(self.damages[0].codec)
        #: A gray level in the units that the filters' values are shown in.
        self.level = 1 if self.of_clips else config.level
        suffixes = VIDEO_SUFFIXES if self.of_clips else DATA_SUFFIXES
        in_memory = "data" in config.objects
        self.paths = [] if in_memory else image_paths(config.data, suffixes)
        self._sets = None if in_memory else _sets(config.data, self.paths, suffixes)

    def __len__(self) -> int:
        return len(self.images)

    def suit(self, models: Collection[nn.Module]) -> None:
        """Take the data as volumes, as gray or as colour, if one of the modules needs that."""
        form = EIGHT_BITS if self.of_clips else Form.of(self.config, models)
        self.images = Images(self.config.objects.get("data", self.paths), "note", form=form)
        self.sets = self._sets or [["data"]] * len(self)
        wanted = {
            accepted_channels(model, self.images, self.device, self.of_clips) for model in models
        } - {None}
        if len(wanted) > 1 or (self.of_clips and 3 in wanted):
            other = "clips are scored on luma" if self.of_clips else "another takes only gray"
            raise UsageError(f"one filter takes only colour, but {other}; leave it out")
        self.images.channels = next(iter(wanted), None)

    def of(self, number: int, damages: Sequence[DamageCondition]) -> Iterator[Case]:
        """One item under each damage. Raises ``InputError`` if it cannot be read."""
        if self.of_clips:
            yield from self._clip(number, damages)
            return
        for damage in damages:
            sample = damage.sample(self.images, number, seed=self.config.seed)
            coded = sample.source if isinstance(sample.source, Coded) else None
            bits = int(coded.bits().sum()) if coded else None
            steps = (
                [mean_step(table).mean().item() for table in coded.tables[:2]] if coded else None
            )
            filtered = partial(self._filtered, sample)
            is_volume = sample.reference.ndim == 4
            yield Case(damage, sample.reference, sample.plain, bits, steps, filtered, is_volume)

    def scopes(self) -> dict[Scope, bool]:
        """Which options apply to these damages."""
        random = any(isinstance(damage, Synthetic) for damage in self.damages)
        return scopes_of(self.damages) | {RANDOM: random}

    def _filtered(self, sample: Sample, model: nn.Module) -> Tensor:
        return (
            (sample if self.device.type == "cpu" else sample.to(self.device)).filtered(model).cpu()
        )

    def _clip(self, number: int, damages: Sequence[DamageCondition]) -> Iterator[Case]:
        """A clip is scored on its luma. A photo is filmed by a moving camera."""
        # PyAV is optional.
        from torchdeblock.data.camera import scene_of, shoot
        from torchdeblock.data.clips import CodedClip, code_clip, load_clip

        def luma(clip: CodedClip, model: nn.Module) -> Tensor:
            if isinstance(model, Filter):
                return clip.filtered(model, self.device)[0]
            frames = map(Sample, clip.original[0], clip.decoded[0])
            return torch.stack([self._filtered(frame, model) for frame in frames])

        if self.paths[number].suffix.lower() in IMAGE_SUFFIXES:
            rng = np.random.default_rng([self.config.seed, number])
            original = shoot(scene_of(self.images.read(number)), None, _SHOT_SIDE, rng)
        else:
            original = load_clip(self.paths[number], self.config.size)
        for damage in damages:
            qp = int(damage.qp.draw(np.random.default_rng([self.config.seed, number])))
            clip = code_clip(original, damage.codec, qp)
            steps = [2 * clip.mean_qp]
            yield Case(damage, original[0], clip.decoded[0], clip.bits, steps, partial(luma, clip))


def steps_for(model: nn.Module, case: Case) -> list[float]:
    """The Q_av that a module's settings are read at in a case: luma's, and for colour chroma's."""
    steps = case.steps or steps_of(model.tables if isinstance(model, Filter) else None)
    return [steps[0], steps[-1]][: 1 + (case.reference.shape[-3] == 3)]


def _damages(config: ExperimentConfig) -> list[DamageCondition]:
    pairs = config.damaged or "damaged" in config.objects
    # --codec takes the place of JPEG, but a list of damages that names both is a mistake.
    if config.for_clips and (pairs or (not config.codec and any(config.tables.values()))):
        raise UsageError(MIXED_DAMAGE)
    damages = damages_of(config, config.subsampling, config.tables)
    return damages or by_tables("jpeg", _DEFAULT_QUALITIES, config.subsampling)


def _sets(data: Sequence[Path], paths: Sequence[Path], suffixes: frozenset[str]) -> list[list[str]]:
    """Each folder is a set, and the loose files are another."""
    names = [path.resolve().name if path.is_dir() else "files" for path in data]
    sets: dict[Path, dict[str, None]] = {path: {} for path in paths}
    for given, name in zip(data, names, strict=True):
        for path in image_paths([given], suffixes):
            sets[path][str(given) if given.is_dir() and names.count(name) > 1 else name] = None
    return [[*own] or ["samples"] for own in sets.values()]
