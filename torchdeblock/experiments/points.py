"""A sweep's finished points. Each is a file, so that the sweep can go on later."""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch

from torchdeblock.core.migrations import SAME_SCORES_SINCE, VERSIONS, point_images, point_scores
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.form import Form, is_plain
from torchdeblock.data.originals import image_paths
from torchdeblock.experiments.cases import Cases
from torchdeblock.experiments.scoring import Scorer, has_nan
from torchdeblock.experiments.swept import Swept
from torchdeblock.jobs.files import write_text
from torchdeblock.presets.store import to_preset

_TABLE_AXES = ("quality", "step", "multiplier")


class Scored(NamedTuple):
    """A filter's mean scores, and each image's. A point of an older release has only the means."""

    means: dict[str, float]
    images: dict[str, list[float]]


class Points:
    """A file is named by a hash of all that decides its scores.

    Nothing is kept where that cannot be told: for a callable, a module or images from Python.
    """

    def __init__(self, swept: Swept, cases: Cases, scorer: Scorer) -> None:
        config = swept.config
        self.config, self.metrics = config, [score.name for score in scorer.scores]
        kept = config.logdir and not config.objects
        self._fingerprint = _fingerprint(swept, cases, scorer) if kept else None

    def get(self, values: Mapping[str, Any], damage: DamageCondition) -> Scored | None:
        if (path := self._file(values, damage)) is None:
            return None
        try:
            stored = json.loads(path.read_bytes())
            if "loss" in self.metrics and stored["loss"] != self.config.loss:
                return None
            scores, images = point_scores(stored, path), point_images(stored, path)
            return Scored(
                {name: float(scores[name]) for name in self.metrics},
                {name: [*map(float, images[name])] for name in self.metrics if images},
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def put(self, values: Mapping[str, Any], damage: DamageCondition, scored: Scored) -> None:
        """A point with a NaN is not kept, so that the next run reports it too."""
        if (path := self._file(values, damage)) and not has_nan(scored.means):
            where = {damage.axis: damage.value} if damage.axis else {"damage": damage.label}
            stored = {**values, **where, "loss": self.config.loss}
            stored |= {"scores": scored.means, "images": scored.images}
            write_text(path, json.dumps(stored | {"version": VERSIONS["sweep point"]}, default=str))

    def _file(self, values: Mapping[str, Any], damage: DamageCondition) -> Path | None:
        if not (self._fingerprint and self.config.logdir):
            return None
        # The names of the files that exist depend on this very text.
        condition = f"Condition(axis={damage.axis!r}, value={float(damage.value)!r})"
        if damage.axis not in _TABLE_AXES:
            condition = repr((damage.label, damage.codec, self.config.seed, self.config.size))
        key = f"({self._fingerprint!r}, {sorted(values.items())!r}, {condition})"
        name = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()[:20]
        return self.config.logdir / "points" / f"{name}.json"


def _fingerprint(swept: Swept, cases: Cases, scorer: Scorer) -> str | None:
    config, model = swept.config, swept.base
    homes = sorted({type(part).__module__ for part in model.modules()})
    try:
        foreign = [h for h in homes if h.partition(".")[0] not in ("torch", "torchdeblock")]
        code = [inspect.getsource(sys.modules[home]) for home in foreign]
        metrics = [inspect.getsource(sys.modules[metric.__module__]) for metric in scorer.own]
    except (OSError, TypeError, KeyError):
        return None
    state = {key: tensor.cpu().contiguous().clone() for key, tensor in model.state_dict().items()}
    digest = hashlib.sha256(safetensors.torch.save(state))
    options = (
        to_preset(model).options if code else getattr(model, "options", config.filter_options())
    )
    parts: list[object] = [(SAME_SCORES_SINCE, config.filter, options, config.subsampling), *code]
    parts += [config.metrics, *metrics] if metrics else []
    form = cases.images.form
    # Earlier releases cut all data to 8-bit pictures, so their points hold only for those.
    if not cases.of_clips and (form != Form() or not all(map(is_plain, cases.images.a_few()))):
        parts.append((form.value_range, form.volumes))
    for path in (*cases.paths, *(image_paths(config.damaged) if config.damaged else ())):
        status = path.stat() if path.exists() else None
        parts.append((str(path.resolve()), status and (status.st_size, status.st_mtime_ns)))
    for part in parts:
        digest.update(repr(part).encode())
    return digest.hexdigest()
