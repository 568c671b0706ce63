"""Filters as plain functions: per channel, in the units of their input, with no table."""

from torchdeblock.filters.bilateral import bilateral

__all__ = ["bilateral"]
