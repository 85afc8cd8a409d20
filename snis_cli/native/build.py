"""Compile the C sources, unless that is done: `python -m snis_cli.native.build [COMPILER FLAGS]`."""

import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from snis_cli.native.location import SOURCES, SUFFIX, VARIANTS, folders, libraries

# No -ffast-math: it would reorder sums, and change the rounding of the whole process that loads the library.
FLAGS = (
    "-O2",
    "-std=gnu11",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-ffp-contract=fast",
    # A builtin that an old compiler lacks would otherwise fail only when the library is loaded.
    "-Werror=implicit-function-declaration",
)
# Left to itself, zig compiles for this very processor.
_ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]


def compilers() -> list[list[str]]:
    """In the order of trial: `CC`, the system's, and the one in the ziglang package."""
    system, chosen = platform.system(), os.environ.get("CC", "").strip()
    words = shlex.split(chosen.replace("\\", "/") if system == "Windows" else chosen)
    own = [words] * bool(words) + [[name] for name in ("cc", "gcc", "clang") if [name] != words]
    # Without a target, zig asks the system's compiler, which has just failed, where the C library is.
    target = ["-target", "native-linux-gnu.2.17"] * (platform.libc_ver()[0] == "glibc")
    zig = [_ZIG + target] * bool(importlib.util.find_spec("ziglang"))
    if system == "Windows":
        # MinGW spills AVX registers with aligned moves to a stack that is not aligned (GCC bug 54412).
        unaligned = ["-Wa,-muse-unaligned-vector-move"]
        return zig + [each + unaligned * Path(each[0]).stem.endswith("cc") for each in own]
    # Under Rosetta, Apple's compiler need not have Python's architecture.
    return [each + ["-arch", platform.machine()] * (system == "Darwin") for each in own] + zig


def needs_zig() -> bool:
    """Whether an install should fetch it. Only the real build tells: a compiler may fail at -O2 alone."""
    if platform.system() == "Windows":
        return True
    with tempfile.TemporaryDirectory() as folder:
        try:
            build(Path(folder))
        except OSError:
            return True
    return False


def build(folder: Path, flags: Sequence[str] = ()) -> list[Path]:
    """Compile afresh into `folder`, with the first compiler that makes every variant. Or raise OSError."""
    wanted, faults = libraries(folder), []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".building-") as aside:
        made = libraries(Path(aside))
        for compiler in compilers():
            try:
                _compile(compiler, flags, made, aside)
                break
            except subprocess.CalledProcessError as error:
                faults.append(f"\n{shlex.join(compiler)} failed:\n{error.stderr[:1000]}")
            except OSError:
                continue  # There is no such program.
        else:
            remedy = "install gcc or clang, or run: pip install ziglang"
            raise OSError(f"no C compiler works; {remedy}{''.join(faults)}")
        for variant, path in made.items():
            path.replace(wanted[variant])
    for variant in VARIANTS:
        for stale in set(folder.glob(f"_{variant}_*{SUFFIX}")) - {wanted[variant]}:
            stale.unlink(missing_ok=True)
    return list(wanted.values())


def _compile(compiler: list[str], flags: Sequence[str], targets: dict[str, Path], cache: str) -> None:
    # zig first compiles its own runtime, into a cache in the home folder, which may be read-only.
    environment = {"ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache} | dict(os.environ)
    sources = map(str, sorted(SOURCES.glob("*.c")))
    command = [*compiler, *FLAGS, *flags, *sources, "-lm"]

    def compile_one(variant: str) -> None:
        words = [*command, *VARIANTS[variant], "-o", str(targets[variant])]
        subprocess.run(words, check=True, capture_output=True, text=True, errors="replace", env=environment)

    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_one, VARIANTS))


def _loads(folder: Path) -> bool:
    """A copied tree may hold another machine's. Asked elsewhere, since Windows locks what is loaded."""
    trial = "import ctypes, sys; list(map(ctypes.CDLL, sys.argv[1:]))"
    words = [sys.executable, "-c", trial, *map(str, libraries(folder).values())]
    return not subprocess.run(words, capture_output=True).returncode


def main(flags: Sequence[str]) -> str | None:
    """What went wrong, if anything."""
    folder = next(folders())
    try:
        if flags or not _loads(folder):
            build(folder, flags)
    except OSError as error:
        return (
            f"{folder}: {error.strerror}; set SNIS_NATIVE_DIR to another folder"
            if error.errno
            else str(error)
        )
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
