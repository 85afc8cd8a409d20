"""Any exception in words that a user can act on."""

import errno
import os

from snis_cli.errors import SnisError


def explain(error: BaseException) -> str:
    """Any exception as one line: the cause, then the remedy."""
    if remedy := _exhausted(error):
        return remedy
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


def _exhausted(error: BaseException | None) -> str | None:
    """Whatever was under way when descriptors or processes ran out is blamed, so look at the causes."""
    while error:
        # The loader and some libraries keep only the words.
        if not isinstance(error, SnisError) and os.strerror(errno.EMFILE) in str(error):
            return "too many open files; use fewer --jobs, or raise the limit, as with 'ulimit -n 1024'"
        forking = isinstance(error, BlockingIOError) and error.errno == errno.EAGAIN and not error.filename
        if forking or (isinstance(error, RuntimeError) and "can't start new thread" in str(error)):
            return "no more processes or threads can be started; use fewer --jobs, or raise 'ulimit -u'"
        error = error.__cause__
    return None
