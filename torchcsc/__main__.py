"""``python -m torchcsc``: the command line."""

import sys

from torchcsc.cli import main

if __name__ == "__main__":
    sys.exit(main())
