"""Settings for a process that runs one command. A program that calls ``main`` keeps its own."""

import atexit
import ctypes
import gc
import importlib
import os
import platform
import warnings

# glibc's numbers for the settings of malloc.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# More than a tile's largest feature map, and less than what large pictures take.
_LARGEST_REUSED = 96 << 20


def start_quickly() -> None:
    """Import torch. A third of that and of exiting is the collector's search for garbage in it."""
    gc.disable()
    try:
        importlib.import_module("torch")
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def quiet_decoders() -> None:
    """Pillow's warnings on damaged tags name no file, and come with lines of its source."""
    warnings.filterwarnings("ignore", module=r"PIL\.")
    os.environ.setdefault("SVT_LOG", "1")  # The AV1 encoder would list its settings.


def reuse_freed_memory() -> None:
    """Keep one tile's memory for the next: glibc returns it, and fresh pages cost a third more."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        if set_option(_MMAP_THRESHOLD, _LARGEST_REUSED):
            set_option(_TRIM_THRESHOLD, 8 * _LARGEST_REUSED)
