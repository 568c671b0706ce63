"""The JPEG codec as differentiable layers."""

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.dct import BlockDCT
from torchdeblock.codec.jpeg import JPEG
from torchdeblock.codec.quantizer import Quantizer
from torchdeblock.codec.tables import quality_tables, scaled_tables, uniform_tables

__all__ = [
    "JPEG",
    "BlockDCT",
    "Coded",
    "Quantizer",
    "quality_tables",
    "scaled_tables",
    "uniform_tables",
]
