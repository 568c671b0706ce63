"""The same as ``torchdeblock evaluate``; see ``--help``."""

import sys

from torchdeblock.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
