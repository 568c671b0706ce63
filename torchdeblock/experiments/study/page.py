"""Making the page: one HTML file that holds its pictures."""

import base64
import hashlib
import io
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.migrations import VERSIONS
from torchdeblock.io.images import find_images, read_picture
from torchdeblock.io.picture import in_srgb, to_pillow
from torchdeblock.jobs.formats import IMAGE_SUFFIXES
from torchdeblock.reports.page import public_names

# Browsers give up on larger pages.
MAX_PAGE_BYTES = 300_000_000

logger = logging.getLogger(__name__)


def make_page(folders: Sequence[Path], original: Path | None) -> tuple[str, int, int]:
    """The page, its number of pairs, and the number of pictures that could not be read.

    Each folder holds one method's results. Files are matched by their names without the ending.
    """
    methods = [folder.resolve().name for folder in folders]
    if len(set(methods)) < len(methods):
        methods = [*public_names(map(str, folders)).values()]
    if len({folder.resolve() for folder in folders}) < max(len(folders), 2):
        raise UsageError("a study needs two or more different folders of results")
    listings = [_by_name(folder) for folder in (*folders, *([original] if original else []))]
    images, failures, size = [], 0, 0
    for name in sorted({name for listing in listings[: len(folders)] for name in listing}):
        if not all(name in listing for listing in listings):
            logger.warning("%s is not in every folder, so it is left out", name)
            continue
        try:
            sources = [_data_uri(listing[name]) for listing in listings]
        except InputError as error:
            logger.error("%s", error)
            failures += 1
            continue
        if (size := size + sum(map(len, sources))) > MAX_PAGE_BYTES:
            raise UsageError(
                f"the page would be over {MAX_PAGE_BYTES // 10**6} MB; use fewer pictures"
            )
        images.append(
            {
                "name": name,
                "results": sources[: len(folders)],
                "original": sources[-1] if original else None,
            }
        )
    if not images:
        raise UsageError("no picture is in all the folders; give the files the same names")
    identity = hashlib.sha256(json.dumps([methods, images]).encode()).hexdigest()[:16]
    study = {"version": VERSIONS["votes"], "id": identity, "methods": methods, "images": images}
    data = json.dumps(study)
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    # With "<" escaped, no name can end the script element or open a comment.
    page = template.replace("STUDY_DATA", data.replace("<", "\\u003c"))
    return page, len(images) * len(methods) * (len(methods) - 1) // 2, failures


def _by_name(folder: Path) -> dict[str, Path]:
    if folder.is_file():
        raise UsageError(f"{folder} is a file; give a folder of pictures")
    listing: dict[str, Path] = {}
    for path in find_images([folder], IMAGE_SUFFIXES):
        name = path.relative_to(folder).with_suffix("").as_posix()
        if listing.setdefault(name, path) != path:
            raise UsageError(f"{path} and {listing[name]} differ only in their ending; remove one")
    return listing


def _data_uri(path: Path) -> str:
    """Every picture becomes an upright sRGB PNG, so that nothing but its pixels tells it apart."""
    try:
        picture = in_srgb(read_picture(path).turned_upright())
    except InputError as error:
        raise InputError(f"{path}: error: {error}") from None
    data = io.BytesIO()
    to_pillow(picture).save(data, "PNG")
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
