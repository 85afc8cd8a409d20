"""Turn whatever a format library raises, warns or logs into one line or into silence."""

import errno
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from snis_cli.errors import SnisError

# A logger with no handler falls back to standard error. An application's own handlers still get these.
for _library in ("tifffile", "imagecodecs", "PIL", "pikepdf"):
    logging.getLogger(_library).addHandler(logging.NullHandler())

# Warning filters are global: two threads that saved and restored them in turn would leave ours in place.
_FILTERS = threading.RLock()


class UnsupportedError(Exception):
    """A sound file that cannot be used. The message gives the cause and the remedy."""


class NoPictureError(SnisError):
    """A sound document with no image that can be restored. Its bytes are its own result."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(f"{path}: {reason}")
        self.path, self.reason = path, reason

    def __reduce__(self) -> tuple[object, ...]:
        return NoPictureError, (self.path, self.reason)


@contextmanager
def no_warnings() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


@contextmanager
def reading(path: Path, format_name: str) -> Iterator[None]:
    """Guard one step of reading. Decoders raise almost any type of exception on damaged input."""
    try:
        with no_warnings():
            yield
    except SnisError:
        raise
    except UnsupportedError as error:
        raise SnisError(f"{path}: {error}") from error
    except MemoryError as error:
        raise SnisError(f"{path}: a plane does not fit in memory; split the image into tiles") from error
    except Exception as error:
        if isinstance(error, FileNotFoundError | PermissionError | NotADirectoryError):
            raise SnisError(f"{path}: {error.strerror}; check the path and its permissions") from error
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise SnisError(f"{path}: cannot unpack it ({error.strerror}); check free space") from error
        raise SnisError(
            f"{path}: damaged or truncated {format_name} file ({one_line(error)}); copy or export it again"
        ) from error
