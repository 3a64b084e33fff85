"""`python -m motusjax` is the `motusjax` command."""

import sys

from ._cli.dispatch import main

if __name__ == "__main__":
    sys.exit(main())
