"""Keeping a JPEG input's own coefficients, since coding it again could only lose."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.progressive import shortest_script
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.compressing.config import CompressOptions
from torchdeblock.io.jpeg_metadata import for_jpeg
from torchdeblock.io.jpeg_reader import read_jpeg_file
from torchdeblock.io.jpeg_writer import jpeg_bytes
from torchdeblock.io.metadata import Metadata, upright
from torchdeblock.layer.tiles import decode_in_tiles


@dataclass(frozen=True)
class Kept:
    """A file that decodes to the input's pixels. A ``copy`` is the input itself."""

    coded: Coded
    data: bytes
    copy: bool = False


def without_loss(
    path: Path, pixels: Tensor, metadata: Metadata, options: CompressOptions
) -> Kept | None:
    """The JPEG at ``path`` with new Huffman codes, or as it is if those make it no smaller.

    None if the options ask for other coefficients, or if common decoders could not show these.
    """
    jpeg = read_jpeg_file(path, options.max_megapixels)
    coded = jpeg.coded
    if not coded or coded.precision != 8 or coded.colour not in ("gray", "ycbcr"):
        return None
    layouts = {chroma_ratio(options.subsampling)} if options.subsampling else set(coded.ratios)
    if options.prefilter or not layouts.issuperset(coded.ratios[1:]):
        return None
    if options.metadata and jpeg.metadata.orientation != 1:
        # The coefficients are not turned upright, so their own tags must stay with them.
        metadata = for_jpeg(jpeg.metadata, len(pixels))
    # The pixels differ if they were converted to sRGB, or turned for want of those tags.
    if torch.equal(upright(decode_in_tiles(coded), metadata.orientation), pixels):
        script = shortest_script(coded) if options.progressive else []
        data = jpeg_bytes(coded, metadata, script=script)
        if len(data) <= path.stat().st_size:
            return Kept(coded, data)
    is_common = jpeg.structure.process in ("baseline", "extended", "progressive")
    return Kept(coded, path.read_bytes(), copy=True) if options.metadata and is_common else None
