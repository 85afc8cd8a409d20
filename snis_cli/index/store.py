"""The index file: HDF5 with plain datasets, a format number and a digest of everything in it."""

import io
import json
import math
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from snis_cli.ahead import HEADER_BYTES, builtin_path, content_of, digest_of
from snis_cli.arrays import Array
from snis_cli.atomic import written_aside
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.model import FORMAT, RENDERED_FORMAT, Builtin, Index
from snis_cli.index.schema import from_arrays, to_arrays

MAX_BYTES = 8 * 2**30
MAGIC = b"snis index"
REBUILD = "build it again with `snis index`"
BUILTIN, BUILTIN_NAMES = "builtin:", ("auto", "photographs", "print")
# The smallest patches of the built-in photographs, known without opening them.
BUILTIN_SIZE = 8


def save_index(index: Index, path: str | os.PathLike[str]) -> None:
    """Write `index` to `path`. An earlier file there stays whole until the new one is complete."""
    facts, arrays = to_arrays(index)
    memory = io.BytesIO()
    with h5py.File(memory, "w", userblock_size=HEADER_BYTES) as file:
        file.attrs["facts"] = np.bytes_(json.dumps(facts))
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)
    body = memory.getbuffer()[HEADER_BYTES:]
    if len(body) > MAX_BYTES:
        raise SnisError(
            f"{path}: the index would pass {MAX_BYTES >> 30} GiB; lower --max-patches or --clusters"
        )
    try:
        with written_aside(Path(path)) as aside, aside.open("wb") as out:
            out.write(_header(digest_of(body), RENDERED_FORMAT if index.provenance.rendered else FORMAT))
            out.write(body)
    except OSError as error:
        raise SnisError(
            f"{path}: cannot write the index ({error.strerror}); check the folder and its space"
        ) from error


def open_index(path: str | os.PathLike[str]) -> Index:
    """Read and check a whole index. The file is not locked, and not needed afterwards.

    The texts `builtin:auto`, `builtin:photographs` and `builtin:print` name those that ship with snis.
    """
    if builtin := builtin_name(path):
        return builtin_index(builtin)
    try:
        with open(path, "rb") as source:
            version = _check_header(source.read(HEADER_BYTES), os.fstat(source.fileno()).st_size)
        content, digest = content_of(path)
    except OSError as error:
        raise SnisError(f"{path}: cannot read the index ({error.strerror}); check the path") from error
    except SnisError as error:
        raise SnisError(f"{path}: {error}") from None
    # HDF5 can crash or hang on a damaged file, so it sees none.
    if content[:HEADER_BYTES] != _header(digest, version):
        raise SnisError(f"{path}: the index is cut short or altered; copy it again, or {REBUILD}")
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            arrays = {name: _view(file, name, content) for name in file}
            return from_arrays(json.loads(file.attrs["facts"]), arrays, version)
    except (OSError, KeyError, ValueError, TypeError, IndexError, OverflowError, RuntimeError) as error:
        raise SnisError(f"{path}: the index is malformed ({error}); {REBUILD}") from error


def is_index(path: str | os.PathLike[str]) -> bool:
    """Whether a file claims to be an index, sound or not."""
    try:
        with open(path, "rb") as source:
            return source.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def builtin_index(name: str = "auto") -> Index:
    """Examples that ship with snis. `auto` is the photographs, for which a page may get print."""
    return _builtin(name)


@cache
def _builtin(name: str) -> Index:
    if name == "photographs":
        return replace(_builtin("auto"), builtin=Builtin(name))
    return replace(open_index(builtin_path("photographs" if name == "auto" else name)), builtin=Builtin(name))


def builtin_name(path: str | os.PathLike[str]) -> str | None:
    """The name in `builtin:NAME`. Only text can be one, since a `Path` forgets a leading `./`."""
    if not (isinstance(path, str) and path.startswith(BUILTIN)):
        return None
    if (name := path.removeprefix(BUILTIN)) not in BUILTIN_NAMES:
        known = ", ".join(BUILTIN + each for each in BUILTIN_NAMES)
        raise SettingsError(f"{path} is unknown; give {known}, or ./{path} for a file of that name")
    return name


def _header(digest: str, version: int) -> bytes:
    line = b"%s format %d sha256 %s\n" % (MAGIC, version, digest.encode())
    return line.ljust(HEADER_BYTES, b"\0")


def _check_header(header: bytes, length: int) -> int:
    """Returns the format. For one that never was it returns today's, and the header will not match."""
    if not header.startswith(MAGIC + b" format "):
        raise SnisError("this is not an snis index; make one with `snis index`")
    version = header.split(b" ")[3]
    if version.isdigit() and int(version) > RENDERED_FORMAT:
        raise SnisError(f"the index has format {int(version)}, from a newer snis; upgrade snis, or {REBUILD}")
    if length > MAX_BYTES + HEADER_BYTES:
        raise SnisError(
            f"the index is over the limit of {MAX_BYTES >> 30} GiB; lower --max-patches and {REBUILD}"
        )
    return {b"1": 1, b"3": RENDERED_FORMAT}.get(version, FORMAT)


def _view(file: Any, name: str, content: bytes) -> Array:
    """A dataset straight from the file's bytes: it can name no other file, nor more data than is there."""
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name!r} is a link")
    dataset = file[name]
    offset = dataset.id.get_offset() if isinstance(dataset, h5py.Dataset) else None
    if offset is None or (sample_type := dataset.dtype).kind not in "uif":
        raise ValueError(f"{name!r} is not plain numbers stored in the file itself")
    shape = dataset.shape
    return np.frombuffer(content, sample_type, math.prod(shape), offset).reshape(shape)
