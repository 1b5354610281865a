"""`python -m torchgradent`."""

import sys

from torchgradent.cli import main

if __name__ == "__main__":
    sys.exit(main())
