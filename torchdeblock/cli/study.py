"""``torchdeblock study make`` and ``torchdeblock study score``."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro
from tyro.conf import Positional, arg, subcommand

from torchdeblock.cli.shell import at_home, expanded
from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.files import write_text


@dataclass(frozen=True)
class Make:
    """Turn folders of results into one page of blind, shuffled pair comparisons."""

    folders: Positional[list[Path]]
    """One for each method, with the same file names in all."""
    output: Annotated[Path, arg(aliases=["-o"])] = Path("study.html")
    """The page, or a folder to put it in as index.html."""
    original: Path | None = None
    """A folder of originals to show between each pair."""
    overwrite: bool = False
    """Replace the page if it exists."""


@dataclass(frozen=True)
class Score:
    """Turn the saved votes into a Thurstone scale."""

    votes: Positional[list[Path]]
    """CSV files, or folders of them."""
    output: Annotated[Path, arg(aliases=["-o"])] = Path("scale.png")
    """The plot, or a folder to put it in as scale.png."""
    max_circular: float = 0.2
    """Drop voters with a larger fraction of circular triads. Guessing gives 0.25."""


def parse(arguments: Sequence[str]) -> Make | Score:
    choices = Annotated[Make, subcommand("make")] | Annotated[Score, subcommand("score")]
    return tyro.cli(choices, prog="torchdeblock study", args=arguments)


def run(flags: Make | Score) -> int:
    return _make(flags) if isinstance(flags, Make) else _score(flags)


def _make(flags: Make) -> int:
    from torchdeblock.experiments.study.page import make_page

    path = _file(flags.output, (".html", ".htm"), "index.html")
    if path.exists() and not flags.overwrite:
        raise UsageError(f"{path} exists; give --overwrite to replace it")
    page, pairs, failures = make_page(expanded(flags.folders), flags.original)
    write_text(path, page)
    print(f"{path}: {pairs} pairs for each voter")
    return int(failures > 0)


def _score(flags: Score) -> int:
    from torchdeblock.experiments.study.score import score_votes
    from torchdeblock.experiments.study.votes import read_votes
    from torchdeblock.reports.plots import render, save_png

    if not 0 <= flags.max_circular <= 1:
        raise UsageError(f"--max-circular is a fraction from 0 to 1, got {flags.max_circular}")
    path = _file(flags.output, (".png",), "scale.png")
    outcome = score_votes(read_votes(expanded(flags.votes)), flags.max_circular)
    save_png(render(outcome.figure()), path)
    print(f"{outcome.text()}\nPlot: {path}")
    return 0


def _file(output: Path, suffixes: tuple[str, ...], in_folder: str) -> Path:
    output = at_home(output)
    if output.is_dir() or not output.suffix:
        return output / in_folder
    if output.suffix.lower() not in suffixes:
        raise UsageError(f"{output} must end in {suffixes[0]}, or be a folder")
    return output
