"""The same as ``torchdeblock sweep``; see ``--help``."""

import sys

from torchdeblock.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
