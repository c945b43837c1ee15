"""`python -m catehal` is the `catehal` command."""

import sys

from catehal.cli import main

if __name__ == "__main__":
    sys.exit(main())
