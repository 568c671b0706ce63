"""What a file says about its picture, in a form that belongs to no one format."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from PIL.ExifTags import GPS, IFD, Base
from torch import Tensor

from torchdeblock.io import exif, xmp
from torchdeblock.io.directories import EMPTY, Tiff
from torchdeblock.io.markers import EXIF_PREFIX

COMMENT = "Comment"
#: The EXIF orientations that swap rows and columns, and the axes that each then flips.
TRANSPOSED = range(5, 9)
FLIPS = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-1], 7: [-2, -1], 8: [-2]}


@dataclass(frozen=True)
class Metadata:
    """Everything in a file but its pixels.

    Attributes:
        exif: a block that starts with its byte order.
        png_colour: gamma, primaries and coding-independent code points, as PNG's (type, data).
        photoshop: Photoshop's resources, among which are the IPTC records.
        texts: comments and PNG's texts, as (keyword, text). The text is UTF-8 where that is known.
        lost: the names of what else the file holds, which no output gets.
    """

    exif: bytes | None = None
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    png_colour: tuple[tuple[bytes, bytes], ...] = ()
    xmp: bytes | None = None
    photoshop: bytes | None = None
    texts: tuple[tuple[str, bytes], ...] = ()
    lost: tuple[str, ...] = ()

    @property
    def comments(self) -> list[bytes]:
        """The texts, for formats that have no keywords."""
        return [text if key == COMMENT else f"{key}: ".encode() + text for key, text in self.texts]

    @property
    def tells_position(self) -> bool:
        """Whether it says where the picture was taken."""
        tiff = Tiff(self.exif or EMPTY)
        in_exif = GPS.GPSLatitude in tiff.below(tiff.first, IFD.GPSInfo)
        return in_exif or b"GPSLatitude" in (self.xmp or b"")

    def turned_upright(self) -> "Metadata":
        """The metadata for pixels that :func:`upright` has turned, which ask for no turn."""
        if self.orientation == 1:
            return self
        return replace(
            self,
            exif=self.exif and exif.turned_upright(self.exif, self.orientation),
            xmp=self.xmp and xmp.turned_upright(self.xmp),
            dpi=self.dpi[::-1] if self.dpi and self.orientation >= 5 else self.dpi,
            orientation=1,
        )

    def losing(self, *names: str) -> "Metadata":
        return replace(self, lost=tuple(dict.fromkeys((*self.lost, *names))))

    def notes(self) -> list[str]:
        """One note that names all that is lost, if anything is."""
        return [f"is written without {', '.join(self.lost)}"] if self.lost else []


def upright(planes: Tensor, orientation: int) -> Tensor:
    """Turn ``(..., H, W)`` as a viewer does for this EXIF orientation."""
    if orientation in TRANSPOSED:
        planes = planes.mT
    return planes.flip(FLIPS[orientation]) if orientation in FLIPS else planes


def gathered(
    block: bytes | None = None,
    packet: bytes | None = None,
    icc: bytes | None = None,
    dpi: Iterable[float] = (),
) -> Metadata:
    """Metadata of an EXIF block, an XMP packet and a profile. ``dpi`` overrides the block's."""
    metadata = Metadata(icc=icc or None, dpi=_plausible(dpi), xmp=packet and xmp.tidied(packet))
    if not block:
        return metadata
    while block.startswith(EXIF_PREFIX):
        block = block.removeprefix(EXIF_PREFIX)
    tiff = Tiff(block)
    if block[:4] not in (b"II*\0", b"MM\0*") or not 8 <= tiff.start < len(block):
        return metadata.losing("its damaged EXIF")
    turn = tiff.number(tiff.first, Base.Orientation)
    per_inch = {2: 1.0, 3: 2.54}.get(int(tiff.number(tiff.first, Base.ResolutionUnit, 2)), 0.0)
    stated = (tiff.number(tiff.first, t) * per_inch for t in (Base.XResolution, Base.YResolution))
    return replace(
        metadata,
        exif=block,
        dpi=metadata.dpi or _plausible(stated),
        orientation=int(turn) if turn in range(1, 9) else 1,
    )


def decoded(text: bytes) -> str:
    """Text whose encoding nobody stated."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def with_texts_in_xmp(metadata: Metadata) -> Metadata:
    """For formats that have no other place for texts."""
    if not metadata.texts:
        return metadata
    packet = xmp.with_comment(metadata.xmp, "\n".join(map(decoded, metadata.comments)))
    if packet is None:
        return replace(metadata, texts=()).losing("its comments and texts")
    return replace(metadata, texts=(), xmp=packet)


def _plausible(values: Iterable[float]) -> tuple[float, float] | None:
    dpi = [float(value) for value in values]
    return (dpi[0], dpi[1]) if len(dpi) == 2 and all(1 < value < 65536 for value in dpi) else None
