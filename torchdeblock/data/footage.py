"""Videos and photos as an endless supply of coded shots."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data import camera
from torchdeblock.data.clips import CodedClip, Planes, code_clip, load_clip
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.drawn import drawn_image
from torchdeblock.data.originals import Images, News, image_paths
from torchdeblock.io.video.coding import Style
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES

# Videos stay in memory, so a large folder gives a random choice of them.
_MOST_VIDEO_PIXELS = 600_000_000
_VIDEO_FRACTION, _PASSING_FRACTION = 0.4, 0.35
_INTERLACED_FRACTION, _RATE_CONTROL_FRACTION = 0.07, 0.35

logger = logging.getLogger(__name__)

#: A video's frames, or a photo's number.
Scene = Planes | int


class Footage:
    """The scenes in some files, of which a few are set aside to validate on.

    Those are photos if there are any, or else whole videos, or the last quarter of a single one.
    """

    def __init__(self, data: Sequence[Path], size: str | None, held_out: int, seed: int) -> None:
        paths = image_paths(data, IMAGE_SUFFIXES | VIDEO_SUFFIXES)
        paths = [paths[n] for n in np.random.default_rng(seed).permutation(len(paths))]
        photos = [path for path in paths if path.suffix.lower() not in VIDEO_SUFFIXES]
        self._photos = Images(photos, "break") if photos else None
        self._unreadable = 0
        read = self._read([p for p in paths if p.suffix.lower() in VIDEO_SUFFIXES], size)
        names, videos = [*map(str, [*read, *photos])], [*read.values()]
        scenes: list[Scene] = [*videos, *range(len(photos))]
        if len(scenes) == len(videos) == 1:
            cut = len(videos[0][0]) - max(1, len(videos[0][0]) // 4)
            scenes = [[p[: max(cut, 1)] for p in videos[0]], [p[cut:] for p in videos[0]]]
        count = min(held_out, max(1, len(scenes) // 4))
        self._validation = [*zip(names[-count:], scenes[-count:], strict=True)]
        training = scenes[:-count] or scenes
        self._videos = [scene for scene in training if not isinstance(scene, int)]
        self._numbers = [scene for scene in training if isinstance(scene, int)]
        # A larger file has more to show.
        self._sizes = np.array([photos[n].stat().st_size + 1 for n in self._numbers]) ** 0.7

    @property
    def failures(self) -> int:
        return self._unreadable + (self._photos.failures if self._photos else 0)

    def report(self) -> None:
        if self._photos:
            self._photos.report()

    def news(self) -> News | None:
        return self._photos.news() if self._photos else None

    def learn(self, news: News) -> None:
        if self._photos:
            self._photos.learn(news)

    def validation_shots(self, side: int, seed: int) -> list[tuple[str, Planes]]:
        """Each after the name of its file."""
        rng = np.random.default_rng(seed)
        scenes = [(name, p) for name, scene in self._validation if (p := self._planes(scene))]
        scenes = scenes or [("a training clip", self._any(rng))]
        return [(name, camera.shoot(scene, None, side, rng)) for name, scene in scenes]

    def coded_shot(
        self,
        damage: DamageCondition,
        side: int,
        rng: Generator,
        drawn: float,
        *,
        fields: bool,
        exact: bool,
    ) -> CodedClip:
        """A training shot, through an encoder that is set in one of the ways that people set it.

        With ``fields``, it may be one field of an interlaced shot. An ``exact`` one has no
        camera, and so no noise and no resampling.
        """
        picture = drawn_image(int(rng.integers(1 << 30))) if rng.random() < drawn else None
        scene = self._any(rng) if picture is None else camera.scene_of(picture)
        passing = self._any(rng) if rng.random() < _PASSING_FRACTION else None
        shot = (
            camera.cut_out(scene, side, rng) if exact else camera.shoot(scene, passing, side, rng)
        )
        style = Style(
            b_frames=int(rng.choice([0, 0, 2, 2, 1, 3])),
            intra_period=int(rng.choice([300, 300, 300, 12, 15])),
            rate_control=rng.random() < _RATE_CONTROL_FRACTION,
            interlaced=rng.random() < _INTERLACED_FRACTION * fields,
            thorough=rng.random() < 0.2,
        )
        # Films are often coded as interlaced, though their fields show one moment.
        shot = camera.interlaced(shot) if style.interlaced and rng.random() < 0.7 else shot
        coded = code_clip(shot, damage.codec, int(damage.qp.draw(rng)), style)
        if not style.interlaced:
            return coded
        first = int(rng.integers(2))
        original = [plane[..., first::2, :] for plane in shot]
        return replace(coded, original=original, clip=coded.clip.fields()[first])

    def _read(self, paths: Sequence[Path], size: str | None) -> dict[Path, Planes]:
        videos: dict[Path, Planes] = {}
        for path in paths:
            if sum(video[0].numel() for video in videos.values()) > _MOST_VIDEO_PIXELS:
                logger.warning("note: %d of the %d videos are used", len(videos), len(paths))
                break
            try:
                videos[path] = load_clip(path, size)
            except InputError as error:
                logger.warning("skipping %s: %s", path, error)
                self._unreadable += 1
        return videos

    def _any(self, rng: Generator) -> Planes:
        if self._videos and (not self._numbers or rng.random() < _VIDEO_FRACTION):
            weights = np.sqrt([video[0].numel() for video in self._videos])
            return self._videos[rng.choice(len(weights), p=weights / weights.sum())]
        if self._numbers:
            first = rng.choice(len(self._numbers), p=self._sizes / self._sizes.sum())
            for number in np.roll(self._numbers, -first).tolist():
                if planes := self._planes(number):
                    return planes
        if self._videos:
            return self._videos[0]
        raise UsageError("none of the clips can be read; give Y4M or other 4:2:0 video, or photos")

    def _planes(self, scene: Scene) -> Planes | None:
        if not isinstance(scene, int):
            return scene
        pixels = self._photos.get(scene) if self._photos else None
        return None if pixels is None else camera.scene_of(pixels)
