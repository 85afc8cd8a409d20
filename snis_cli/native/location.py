"""Where the compiled libraries lie. Like build.py, this runs before numpy or snis is installed."""

import os
import platform
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "c"
SUFFIX = ".dll" if sys.platform == "win32" else ".so"
# In site-packages, for an editable install of a checkout that cannot be written to.
APART = "snis_cli_native"

_AVX2 = ("-mavx2", "-mfma", "-mpopcnt")
# Each library and its compiler flags, in the order that `widest_variant` in processor.c counts them.
VARIANTS: dict[str, tuple[str, ...]] = {"baseline": ()}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS |= {"avx2": _AVX2, "avx512": (*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw")}


def folders() -> Iterator[Path]:
    """Where to look, in order. The first is where to compile."""
    if chosen := os.environ.get("SNIS_NATIVE_DIR"):
        yield Path(chosen).absolute()
        return
    yield FOLDER
    yield from (
        Path(entry, APART) for entry in sys.path if entry.endswith(("site-packages", "dist-packages"))
    )


def libraries(folder: Path) -> dict[str, Path]:
    """The names hold a checksum of the sources, so a library from before an edit is never loaded."""
    checksum = zlib.crc32(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]"))))
    return {variant: folder / f"_{variant}_{checksum:08x}{SUFFIX}" for variant in VARIANTS}
