"""Find the images among the files and folders that a user names."""

import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from snis_cli.errors import SnisError
from snis_cli.imagefile import is_image_folder, looks_like_image, why_unread


@dataclass(frozen=True, slots=True)
class Source:
    """One input. With a `problem` it is known to fail, and is reported in its turn."""

    path: Path
    name: Path  # relative to the folder that was searched
    size: int = 0
    problem: str | None = None


@dataclass(frozen=True, slots=True)
class Unread:
    """A picture in a folder whose format is not read, or needs an extra."""

    path: Path
    why: str


@dataclass(frozen=True)
class Found:
    sources: tuple[Source, ...]
    passed_over: int  # hidden files and folders, files that are not images, and the `unread`
    unread: tuple[Unread, ...] = ()


class NoImagesError(SnisError):
    def __init__(self, message: str, unread: Sequence[Unread] = ()) -> None:
        super().__init__(message)
        self.unread = unread


def find_images(paths: Sequence[Path], *, avoid: Iterable[Path] = ()) -> Found:
    """Search folders recursively, in sorted order, without entering the folders in `avoid`.

    A file that is named outright is always taken, so that it is reported if it is no image.
    """
    avoided = frozenset(os.path.realpath(path) for path in avoid)
    sources: dict[tuple[str, Path], Source] = {}
    passed_over, unread = 0, []
    for path in paths:
        found = (
            _walk(path, Path(), avoided)
            if is_searched(path)
            else [_source(path, Path(Path(os.path.abspath(path)).name))]
        )
        for source in found:
            if isinstance(source, Source):
                sources.setdefault((os.path.abspath(source.path), source.name), source)
            else:
                passed_over += 1
                unread += [source] if source else []
    if not sources:
        where = ", ".join(map(str, paths))
        remedy = f"{unread[0].path}: {unread[0].why}" if unread else "check the path"
        raise NoImagesError(
            f"{where}: no images found ({passed_over} other files passed over); {remedy}", unread
        )
    return Found(tuple(sources.values()), passed_over, tuple(dict.fromkeys(unread)))


def in_natural_order(name: str) -> tuple[list[str | int], str]:
    """A key by which f2 comes before f10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name


def is_searched(path: Path) -> bool:
    """Whether `path` is a folder of images. An OME-Zarr is a folder too, but is one image."""
    return os.path.isdir(path) and not is_image_folder(path)


def _walk(folder: Path, name: Path, avoided: frozenset[str]) -> Iterator[Source | Unread | None]:
    """Yield each picture below `folder`, and None for each other entry."""
    try:
        entries = sorted(os.listdir(folder))
    except OSError as error:
        yield Source(folder, name, problem=f"cannot be listed ({error.strerror}); check its permissions")
        return
    avoided |= {os.path.realpath(folder)}  # A link back to a parent would never end.
    for entry in entries:
        path = folder / entry
        if entry.startswith("."):
            yield None
        elif not os.path.isdir(path):
            yield _file(path, name / entry)
        elif os.path.realpath(path) not in avoided:
            yield from (
                _walk(path, name / entry, avoided) if is_searched(path) else [_source(path, name / entry)]
            )


def _file(path: Path, name: Path) -> Source | Unread | None:
    if os.path.exists(path) and not os.path.isfile(path):
        return None  # Opening a pipe would block.
    if looks_like_image(path):
        return _source(path, name)
    return Unread(path, why) if (why := why_unread(path)) else None


def _source(path: Path, name: Path) -> Source:
    try:
        status = path.stat()
    except OSError as error:
        return Source(path, name, problem=f"cannot be read ({error.strerror}); check the path")
    if stat.S_ISDIR(status.st_mode):
        return Source(path, name, _size_of_folder(path))
    if not stat.S_ISREG(status.st_mode):
        return Source(path, name, problem="is a pipe or a device; save the image to a file first")
    return Source(path, name, status.st_size)


def _size_of_folder(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        with suppress(OSError):  # Opening the image words the fault.
            size += sum(os.lstat(os.path.join(parent, name)).st_size for name in names)
    return size
