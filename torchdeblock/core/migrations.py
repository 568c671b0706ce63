"""The versions of the stored formats, and all that is done to read what older releases stored.

To change a format, raise its version here and add the function that brings older files up to it.
``tests/releases`` holds files of each release. Importing this does not import torch.
"""

import re
from collections.abc import Mapping
from typing import Any, Literal

from torchdeblock.core.errors import UsageError

Format = Literal["preset", "config", "checkpoint", "evaluation", "sweep point", "votes"]

#: What this release writes.
VERSIONS: dict[Format, int] = {
    "preset": 1,
    "config": 1,
    "checkpoint": 1,
    "evaluation": 1,
    "sweep point": 3,
    "votes": 1,
}
#: Part of every sweep point's name. Raise it in a release whose filters or damages score otherwise.
SAME_SCORES_SINCE = "0.1.0"


def checked_version(kind: Format, stored: object, where: object) -> int:
    """The version that a file states. It raises unless this release reads that version."""
    # Some programs write 1 as 1.0.
    whole = re.fullmatch(r"0*([1-9][0-9]{0,8})(\.0*)?", str(stored))
    if whole is None:
        found = "missing" if stored is None else repr(stored)
        raise UsageError(
            f"{where}: its 'version' is {found}, but must be a whole number; "
            f"this release writes the {kind} format as version {VERSIONS[kind]}"
        )
    if int(whole[1]) > VERSIONS[kind]:
        raise UsageError(
            f"{where}: its 'version' is {stored!r}, but this release reads the {kind} format "
            f"up to version {VERSIONS[kind]}; upgrade torchdeblock"
        )
    return int(whole[1])


def point_scores(point: Mapping[str, Any], where: object) -> dict[str, Any]:
    """The scores of a sweep's stored point that still hold. The others are scored anew."""
    scores = dict(point["scores"])
    if checked_version("sweep point", point["version"], where) == 1:
        scores.pop("edge_validity", None)  # Its edges were found with other thresholds.
    return scores


def point_images(point: Mapping[str, Any], where: object) -> dict[str, Any]:
    """Each score of a stored point for each image. Before version 3 only the means were kept."""
    return (
        dict(point["images"]) if checked_version("sweep point", point["version"], where) > 2 else {}
    )


def match_learned_options(layer: Any, state: Mapping[str, Any], prefix: str) -> None:
    """Make a ``LearnedDeblock`` fit the state dict that it is about to load, which has no version.

    Weights that were stored before ``deband``, ``defringe`` and ``fade`` existed lack the key
    ``debanding``. They give the output that they gave then only with all three off.
    """
    marked = f"{prefix}debanding" in state
    if f"{prefix}luma.table.first.weight" in state and marked != layer.deband:
        layer.deband = layer.defringe = marked
        layer.fade = layer.fade if marked else None
