"""The learned filter: small networks that alternate with a projection into the file's cells."""

from torchdeblock.filters.learned.filter import LearnedDeblock

__all__ = ["LearnedDeblock"]
