"""Damage that is given, not made: a damaged image for each clean one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from PIL import Image

from torchdeblock.codec.coded import Coded
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import Damage
from torchdeblock.data.edits import Region, with_channels
from torchdeblock.data.originals import Data, Images, image_paths, paths_in
from torchdeblock.data.sample import Sample
from torchdeblock.io.jpeg_reader import is_jpeg, read_jpeg_file

_KEPT_JPEGS = 32


class Pairs(Damage):
    """Files are matched by their names without the ending, and images in memory by position.

    A damaged JPEG file gives its ``Coded``. Where only one of two is gray, both are taken as gray.
    """

    label = "pairs"

    def __init__(self, clean: Data | None, damaged: Data) -> None:
        clean_given, damaged_given = paths_in(clean), paths_in(damaged)
        if clean_given == []:
            raise UsageError("--damaged needs the clean images too; give them as --data")
        self._by_name = bool(clean_given and damaged_given)
        self._partners: dict[Path, int] = {}
        if clean_given and damaged_given:
            matched = _matched(_by_name(clean_given), _by_name(damaged_given))
            self._partners = {path: number for number, path in enumerate(matched)}
            damaged = list(matched.values())
        self.damaged = Images(damaged)
        if not self._by_name and (count := len(Images(clean))) != len(self.damaged):
            raise UsageError(
                f"there are {count} clean images but {len(self.damaged)} damaged ones; "
                "give one for each, in the same order"
            )
        self._latest: dict[Path, Coded | None] = {}

    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        reference = images.read(number)
        partner = self._partners[images.paths[number]] if self._by_name else number
        name = self.damaged.name(partner)
        try:
            pixels = self.damaged.read(partner)
            coded = self._coded(Path(name)) if self.damaged.paths else None
        except InputError as error:
            raise InputError(f"its partner {name}: {error}") from None
        if pixels.shape[-2:] != reference.shape[-2:]:
            raise _misfit(name, pixels.shape[:-3:-1], images.name(number), reference.shape[:-3:-1])
        channels = images.channels or min(len(reference), len(pixels))
        source = coded if coded and len(pixels) == channels else with_channels(pixels, channels)
        sample = Sample(with_channels(reference, channels), source)
        return sample.cut(region) if region else sample

    def _coded(self, path: Path) -> Coded | None:
        """Keeps the latest few. An ``lru_cache`` could not be sent to a worker process."""
        coded = self._latest.pop(path) if path in self._latest else _upright_coded(path)
        self._latest[path] = coded
        if len(self._latest) > _KEPT_JPEGS:
            del self._latest[next(iter(self._latest))]
        return coded


def _by_name(given: Sequence[Path]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for root in given:
        for path in image_paths([root]):
            name = path.relative_to(root) if root.is_dir() else Path(path.name)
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


def _misfit(
    damaged: object, size: Sequence[int], clean: object, wanted: Sequence[int]
) -> UsageError:
    return UsageError(
        f"{damaged} is {size[0]}×{size[1]}, but its partner {clean} is {wanted[0]}×{wanted[1]}; "
        "a pair must match pixel for pixel"
    )


def _upright_coded(path: Path) -> Coded | None:
    jpeg = read_jpeg_file(path) if is_jpeg(path) else None
    if not jpeg or not jpeg.coded or jpeg.metadata.orientation != 1 or len(jpeg.coded.indices) > 3:
        return None
    return replace(jpeg.coded, dtype=torch.uint8)
