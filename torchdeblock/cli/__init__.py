"""The command line. Each command is a module with ``parse`` and ``run``; only ``run`` needs torch.

Exit status: 0 done, 1 some input failed, 2 wrong usage, 130 interrupted.
"""

import importlib
import io
import logging
import sys
from collections.abc import Sequence

from torchdeblock import __version__
from torchdeblock.cli import process
from torchdeblock.core.errors import InputError, UsageError, unknown
from torchdeblock.jobs.launch import launched_rank

COMMANDS = {
    "tune": "fit a filter's parameters to your images",
    "sweep": "score a grid of parameters and qualities",
    "evaluate": "compare filters and presets on a folder or a clip",
    "export": "write a filter as one ONNX file or torch.export program",
    "benchmark": "measure speed and memory against other libraries",
    "restore": "remove the artifacts from photos and video",
    "compress": "write standard JPEGs with fewer artifacts for their size",
    "info": "show how a file was coded",
    "study": "make and score blind viewer studies",
}
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    own_process = arguments is None
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage(), file=sys.stdout if arguments else sys.stderr)
        return 0 if arguments else 2
    if arguments[0] == "--version":
        print(f"torchdeblock {__version__}")
        return 0
    _log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's name may not fit the console's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if arguments[0] not in COMMANDS:
            raise unknown("command", arguments[0], COMMANDS)
        command = importlib.import_module(f"{__name__}.{arguments[0]}")
        flags = command.parse(arguments[1:])
        if own_process:
            process.start_quickly()
            process.quiet_decoders()
            if arguments[0] == "restore":
                process.reuse_freed_memory()
        return command.run(flags)
    except (UsageError, InputError, OSError) as error:
        print(f"torchdeblock: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        cure = "; lower --batch or --crop" if arguments[0] == "tune" else ""
        print(f"torchdeblock: error: out of memory{cure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchdeblock: interrupted", file=sys.stderr)
        return INTERRUPTED


def _is_out_of_memory(error: Exception) -> bool:
    """On the CPU and on MPS, torch tells only by its words."""
    signs = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def _usage() -> str:
    lines = [f"  {name:<10} {summary}" for name, summary in COMMANDS.items()]
    ending = "Run 'torchdeblock COMMAND --help' for a command's flags."
    return "\n".join(["usage: torchdeblock COMMAND [FLAGS]", "", *lines, "", ending])


class _AboveProgress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)


def _log_to_stderr() -> None:
    logger = logging.getLogger("torchdeblock")
    logger.setLevel(logging.ERROR if launched_rank() else logging.INFO)
    logger.handlers = [_AboveProgress()]
    logger.propagate = False
