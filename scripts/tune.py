"""The same as ``torchdeblock tune``; see ``--help``."""

import sys

from torchdeblock.cli import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
