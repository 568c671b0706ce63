"""Damage that is given, not made: a damaged image for each clean one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.edits import Region, with_channels
from torchdeblock.data.originals import Data, Images, image_paths, paths_in
from torchdeblock.data.sample import Sample
from torchdeblock.io.jpeg_reader import is_jpeg, read_jpeg_file

_KEPT_JPEGS = 32


class Pairs(DamageCondition):
    """Files are matched by their names without the ending, and images in memory by position.

    A damaged JPEG file gives its ``Coded``. Where only one of two is gray, both are taken as gray.
    Where only one has 8 bits, both are floats.
    """

    label = "pairs"

    def __init__(self, clean: Data | None, damaged: Data) -> None:
        clean_given, damaged_given = paths_in(clean), paths_in(damaged)
        if clean_given == []:
            raise UsageError("--damaged needs the clean images too; give them as --data")
        self._by_name = bool(clean_given and damaged_given)
        self._partners: dict[Path, int] = {}
        if clean_given and damaged_given:
            matched = _matched(by_name(clean_given), by_name(damaged_given))
            self._partners = {path: number for number, path in enumerate(matched)}
            damaged = list(matched.values())
        self._given = damaged
        self._images: Images | None = None
        self._latest: dict[Path, Coded | None] = {}

    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        reference, damaged = images.read(number), self._damaged(images)
        partner = self._partners[images.paths[number]] if self._by_name else number
        name = damaged.name(partner)
        try:
            pixels = damaged.read(partner)
            coded = self._coded(Path(name)) if damaged.paths else None
        except InputError as error:
            raise InputError(f"its partner {name}: {error}") from None
        counts = {reference.shape[-3], pixels.shape[-3]}
        if size_of(pixels) != size_of(reference):
            raise _misfit(name, size_of(pixels), images.name(number), size_of(reference))
        channels = images.channels if images.channels and counts <= {1, 3} else min(counts)
        reference = with_channels(reference, min(counts))
        sample = Sample(reference, coded if coded and len(pixels) == channels else pixels)
        sample = sample.cut(region) if region else sample
        if reference.is_floating_point() or pixels.is_floating_point():
            sample = replace(sample.in_floats(), whole=images.whole[number])
        source = sample.source
        source = source if isinstance(source, Coded) else with_channels(source, channels)
        return replace(sample, reference=with_channels(sample.reference, channels), source=source)

    def _damaged(self, clean: Images) -> Images:
        """The damaged images, taken as the clean ones are."""
        if self._images is None:
            damaged = Images(self._given, form=clean.form)
            if not self._by_name and len(clean) != len(damaged):
                raise UsageError(
                    f"there are {len(clean)} clean images but {len(damaged)} damaged ones; "
                    "give one for each, in the same order"
                )
            self._images = damaged
        return self._images

    def _coded(self, path: Path) -> Coded | None:
        """Keeps the latest few. An ``lru_cache`` could not be sent to a worker process."""
        coded = self._latest.pop(path) if path in self._latest else _upright_coded(path)
        self._latest[path] = coded
        if len(self._latest) > _KEPT_JPEGS:
            del self._latest[next(iter(self._latest))]
        return coded


def by_name(given: Sequence[Path]) -> dict[str, Path]:
    """The files by their names below the given folders, without the ending."""
    files: dict[str, Path] = {}
    for root in given:
        for path in image_paths([root]):
            name = path.relative_to(root) if root.is_dir() else Path(path.name)
            name = name.with_suffix("") if name.suffix.lower() == ".gz" else name
            other = files.setdefault(name.with_suffix("").as_posix().casefold(), path)
            if other != path:
                raise UsageError(
                    f"{other} and {path} have one name, so cannot be paired; rename one"
                )
    return files


def _matched(clean: dict[str, Path], damaged: dict[str, Path]) -> dict[Path, Path]:
    if len(clean) == len(damaged) == 1:
        damaged = dict(zip(clean, damaged.values(), strict=True))
    if alone := sorted(clean.keys() ^ damaged.keys()):
        kind = "damaged" if alone[0] in clean else "clean"
        more = f" (nor do {len(alone) - 1} more files)" if len(alone) > 1 else ""
        raise UsageError(
            f"{(clean | damaged)[alone[0]]} has no {kind} partner of its name{more}; "
            "give both the same name, or take it out"
        )
    pairs = {path: damaged[name] for name, path in clean.items()}
    for first, second in pairs.items():
        sizes = _stated_size(first), _stated_size(second)
        if all(sizes) and sorted(sizes[0]) != sorted(sizes[1]):  # Either may be stored turned.
            raise _misfit(second, sizes[1], first, sizes[0])
    return pairs


def _stated_size(path: Path) -> tuple[int, ...]:
    """The size in a file's header, so that a misfit is found before the work starts."""
    try:
        with Image.open(path, formats=("PNG", "JPEG", "TIFF", "WEBP", "BMP")) as image:
            return image.size
    except (OSError, ValueError, Image.DecompressionBombError):
        return ()  # Reading it will tell.


def size_of(pixels: Tensor) -> tuple[int, ...]:
    """Width, height, any depth, and the channels unless they are gray or RGB."""
    *depth, channels, height, width = pixels.shape
    return width, height, *depth, *([] if channels in (1, 3) else [channels])


def _misfit(
    damaged: object, size: Sequence[int], clean: object, wanted: Sequence[int]
) -> UsageError:
    found, other = ("×".join(map(str, sides)) for sides in (size, wanted))
    return UsageError(
        f"{damaged} is {found}, but its partner {clean} is {other}; "
        "a pair must match pixel for pixel"
    )


def _upright_coded(path: Path) -> Coded | None:
    jpeg = read_jpeg_file(path) if is_jpeg(path) else None
    if not jpeg or not jpeg.coded or jpeg.metadata.orientation != 1 or len(jpeg.coded.indices) > 3:
        return None
    return replace(jpeg.coded, dtype=torch.uint8)
