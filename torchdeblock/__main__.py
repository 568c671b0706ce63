"""``python -m torchdeblock``, which is also what ``torchrun -m torchdeblock`` starts."""

import sys

from torchdeblock.cli import main

if __name__ == "__main__":
    sys.exit(main())
