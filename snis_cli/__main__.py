"""`python -m snis_cli` is the `snis` command."""

import sys

from snis_cli.cli import main

if __name__ == "__main__":
    sys.exit(main())
