"""Reading the votes that the page saves."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchdeblock.core.errors import UsageError
from torchdeblock.core.migrations import checked_version
from torchdeblock.jobs.spreadsheets import read_csv

_COLUMNS = ("voter", "image", "left", "right", "choice")

logger = logging.getLogger(__name__)


class Vote(NamedTuple):
    voter: str
    image: str
    winner: str
    loser: str


def read_votes(paths: Sequence[Path]) -> list[Vote]:
    """The votes in CSV files and folders of them. A voter's last word on a pair counts."""
    votes: dict[tuple[str, str, frozenset[str]], Vote] = {}
    count = 0
    for path in paths:
        files = [p for p in sorted(path.iterdir()) if _is_csv(p)] if path.is_dir() else [path]
        for vote in (vote for file in files for vote in _votes_in(file)):
            votes[vote.voter, vote.image, frozenset(vote[2:])] = vote
            count += 1
    if not votes:
        raise UsageError("found no votes; give the CSV files that the study's page saved")
    if count > len(votes):
        logger.warning(
            "%d votes repeat a voter's pair, and only the last counts", count - len(votes)
        )
    return list(votes.values())


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv" and not path.name.startswith(".")


def _votes_in(path: Path) -> Iterator[Vote]:
    for line, row in read_csv(path, _COLUMNS):
        where = f"{path}, line {line}"
        # A spreadsheet may have made 1 into 1.0 or 1,00.
        version = (row.get("version") or "1").replace(",", ".").partition(".")[0]
        if not version.isdecimal() or not any(row[column] for column in _COLUMNS):
            raise UsageError(f"{where} is not a vote; delete it")
        checked_version("votes", version, where)
        for column in _COLUMNS:
            if not row[column]:
                raise UsageError(
                    f"{where}: the column {column!r} is empty; fill it or delete the row"
                )
        sides = {"left": ("left", "right"), "right": ("right", "left")}.get(row["choice"].lower())
        if sides is None or row["left"] == row["right"]:
            raise UsageError(f"{where}: the choice must be left or right, of two different methods")
        yield Vote(row["voter"], row["image"], row[sides[0]], row[sides[1]])
