"""The `snis` command. Modules here import the library inside functions, so that `--help` is instant."""

import os
from collections.abc import Sequence

from snis_cli.cli.process import Interruption, open_closed_streams, write


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    open_closed_streams()
    # Before macOS 15, Accelerate can be limited only so, and only before numpy is imported.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    with Interruption() as interruption:
        try:
            from snis_cli.cli.app import run  # Ctrl-C may come during the import.

            return run(arguments)
        except KeyboardInterrupt:
            write("snis: interrupted\n", "stderr")
            return interruption.status
