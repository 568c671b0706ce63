"""``torchdeblock compress``."""

from functools import partial

from torchdeblock.cli.flags import BatchFlags, parse_flags
from torchdeblock.compressing.config import CompressOptions


class CompressFlags(BatchFlags, CompressOptions):
    """Write standard JPEG files of a given size or score, with fewer artifacts than plain JPEG."""


parse = partial(parse_flags, CompressFlags)


def run(options: CompressFlags) -> int:
    from torchdeblock.compressing.api import compress
    from torchdeblock.jobs import ranks

    keywords = dict(options.flags)
    with ranks.joined():
        result = compress(keywords.pop("inputs"), **keywords)
        if ranks.is_first():
            print(result)
    return int(bool(result.failures))
