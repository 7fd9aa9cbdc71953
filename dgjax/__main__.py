"""`python -m dgjax`."""

import sys

from dgjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
