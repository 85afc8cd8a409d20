"""The folders and JSON files of a Zarr hierarchy, in versions 2 and 3, and what is safe to open in it."""

import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import LocalStore

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.source import check_numeric

Json = dict[str, Any]

# Named by zarr, its threads are known to be idle between calls, so they do not rule out forking.
zarr.config.set({"threading.max_workers": 4})

# Version 2 may name any codec of numcodecs, and `pickle` would run the file's code.
_SAFE_CODECS = {
    "blosc",
    "zlib",
    "gzip",
    "bz2",
    "lzma",
    "lz4",
    "zstd",
    "delta",
    "shuffle",
    "astype",
    "quantize",
}
_SAFE_CODECS |= {"bitround", "fixedscaleoffset", "packbits", "crc32", "crc32c", "adler32", "fletcher32"}
_LARGEST_CHUNK_BYTES = 2**31


def _load(path: Path) -> Json:
    return dict(json.loads(path.read_bytes())) if path.is_file() else {}


def is_array(folder: Path) -> bool:
    return (folder / ".zarray").is_file() or _load(folder / "zarr.json").get("node_type") == "array"


def version_of(folder: Path) -> Any:
    return 3 if (folder / "zarr.json").is_file() else 2


def attributes_of(group: Path) -> Json:
    return dict(_load(group / "zarr.json").get("attributes", {})) or _load(group / ".zattrs")


def multiscales_in(attributes: Json) -> list[Json]:
    """OME-Zarr 0.5 has moved them under a key of its own."""
    return list(attributes.get("ome", attributes).get("multiscales", []))


def write_group(group: Path, version: int, attributes: Json) -> None:
    zarr.create_group(LocalStore(group), zarr_format=3 if version == 3 else 2, attributes=attributes)


def groups_under(folder: Path) -> Iterator[Path]:
    """`folder` and the folders below it, without entering arrays."""
    if not is_array(folder):
        yield folder
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink():
                yield from groups_under(child)


def stored_bytes(root: Path, folder: Path) -> int:
    """The size of all files below `folder`. Refuses what would read from outside `root`, or wait for ever."""
    total = 0
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_symlink():
                inside(root, Path(entry.path))
            if entry.is_dir(follow_symlinks=False):
                total += stored_bytes(root, Path(entry.path))
            elif entry.is_file():
                total += entry.stat().st_size
            else:
                raise UnsupportedError(f"{entry.path} is no ordinary file; copy the image without it")
    return total


def inside(root: Path, path: Path) -> Path:
    """`path` relative to `root`."""
    real, top = Path(os.path.realpath(path)), Path(os.path.realpath(root))
    if top not in real.parents:
        raise UnsupportedError(f"{path} leads outside the image's folder; copy it in, as 'cp -rL' does")
    return real.relative_to(top)


def open_array(folder: Path, *, writable: bool = False) -> Any:
    described = _load(folder / ".zarray")
    for codec in (described.get("compressor"), *(described.get("filters") or ())):
        if codec and codec.get("id") not in _SAFE_CODECS:
            raise UnsupportedError(
                f"the codec {codec.get('id')} is not supported; save it with Blosc or Zstd"
            )
    store = LocalStore(folder, read_only=not writable)
    if not is_array(folder):
        raise ValueError(f"{folder} is no array")
    array = zarr.open_array(store, mode="r+" if writable else "r", zarr_format=version_of(folder))
    check_numeric(array.dtype)
    if not 0 < math.prod(array.chunks) * array.dtype.itemsize <= _LARGEST_CHUNK_BYTES:
        raise UnsupportedError(
            f"chunks of shape {array.chunks} are over the limit of 2 GiB; use smaller ones"
        )
    # A chunk that was left out for being empty could not be told from one that is still to do.
    return array.with_config({"write_empty_chunks": True}) if writable else array
