"""The learned filter: small networks whose result stays inside a file's quantization intervals."""

from torchdeblock.filters.learned.filter import LearnedDeblock

__all__ = ["LearnedDeblock"]
