"""Any exception in words that a user can act on."""

import errno
import os

from snis_cli.errors import SnisError


def explain(error: BaseException) -> str:
    """Any exception as one line: the cause, then the remedy."""
    if isinstance(error, SnisError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --jobs, or a machine with more memory"
    if isinstance(error, OSError) and error.errno:
        cause = os.strerror(error.errno)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"the output could not be written ({cause}); free some space and run again"
        where = f"{error.filename2 or error.filename}: " if error.filename else ""
        return f"{where}{cause}; check the path and its permissions"
    detail = " ".join(str(error).split())
    return f"unexpected {type(error).__name__} ({detail}); run again with --debug and report it"
