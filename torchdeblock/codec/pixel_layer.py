"""What ``JPEG`` and the filters are told about their pixels."""

from torch import nn

from torchdeblock.codec.sampling import SUBSAMPLINGS, Ratio, chroma_ratio
from torchdeblock.core.notices import Notices
from torchdeblock.core.value_range import RangeLike, ValueRange, checked_range


class PixelLayer(nn.Module):
    """A module with a chroma layout and a value range, both of which can be assigned."""

    ratio: Ratio

    def __init__(self, subsampling: str, value_range: RangeLike | None) -> None:
        super().__init__()
        self.notices = Notices()
        self.ratio = chroma_ratio(subsampling)
        self._value_range = checked_range(value_range)

    @property
    def subsampling(self) -> str:
        """The chroma layout, such as ``"420"``."""
        names = {ratio: name for name, ratio in SUBSAMPLINGS.items()}
        return names.get(self.ratio, str(self.ratio))

    @subsampling.setter
    def subsampling(self, subsampling: str) -> None:
        self.ratio = chroma_ratio(subsampling)

    @property
    def value_range(self) -> ValueRange | None:
        """Black and white in float pixels. None stands for (0, 1)."""
        return self._range_in_use()

    @value_range.setter
    def value_range(self, value_range: RangeLike | None) -> None:
        self._value_range = checked_range(value_range)

    def _range_in_use(self) -> ValueRange | None:
        return self._value_range
