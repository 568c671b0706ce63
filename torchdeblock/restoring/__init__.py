"""Restoring real files: photos with or without their tables, and video."""
