"""`python -m hpcguga`."""

import sys

from hpcguga.cli import main

if __name__ == "__main__":
    sys.exit(main())
