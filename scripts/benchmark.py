"""The same as ``torchdeblock benchmark``; see ``--help``."""

import sys

from torchdeblock.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
