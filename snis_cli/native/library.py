"""Load the widest compiled library that this processor runs. Calls through ctypes release the GIL."""

import ctypes
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.ctypeslib import ndpointer

from snis_cli.arrays import Array
from snis_cli.native.location import folders, libraries

# Floats in the widest vector.
LANES = 16

# The types of the C functions' arguments.
SIZE = ctypes.c_ssize_t
SIZES = ndpointer(np.intp, flags="C_CONTIGUOUS")
FLOATS = ndpointer(np.float32, flags="C_CONTIGUOUS")
FLOATS_OUT = ndpointer(np.float32, flags=("C_CONTIGUOUS", "WRITEABLE"))
NUMBERS_OUT = ndpointer(np.int32, flags=("C_CONTIGUOUS", "WRITEABLE"))
FLOAT_ROWS = ndpointer(np.float32, ndim=2)
"""Followed by the step between the rows."""
BYTES = ndpointer(flags="C_CONTIGUOUS")
BYTES_OUT = ndpointer(flags=("C_CONTIGUOUS", "WRITEABLE"))


@cache
def runnable() -> dict[str, ctypes.CDLL]:
    """By variant, the narrowest first; empty where nothing was compiled."""
    for paths in map(libraries, folders()):
        with suppress(OSError):
            widest = ctypes.CDLL(str(paths["baseline"])).widest_variant()
            return {variant: ctypes.CDLL(str(path)) for variant, path in list(paths.items())[: widest + 1]}
    return {}


def variant() -> str:
    """What runs the hot loops: avx512, avx2, baseline, or numpy."""
    return next(reversed(runnable()), "numpy")


def vector_bits() -> int | None:
    return {"baseline": 128, "avx2": 256, "avx512": 512}.get(variant())


def compiled() -> ctypes.CDLL | None:
    return runnable().get(variant())


class Function:
    """A function of the C code, with its `argtypes`. C checks nothing, so a wrong call has to fail here."""

    def __init__(self, name: str, *argtypes: Any) -> None:
        self.name, self.argtypes = name, argtypes
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, *argtypes)
        self._in = cache(lambda code: prototype((name, code)))

    def __call__(self, code: ctypes.CDLL, *arguments: Array | int | ctypes.Structure) -> None:
        if len(arguments) != len(self.argtypes):  # ctypes lets further arguments pass.
            raise TypeError(f"{self.name} takes {len(self.argtypes)} arguments, not {len(arguments)}")
        if self._in(code)(*arguments):
            raise MemoryError


def fields(pointers: str, sizes: str = "", floats: str = "") -> list[tuple[str, type]]:
    """Of a structure, from three lists of names."""
    kinds = (pointers, ctypes.c_void_p), (sizes, ctypes.c_ssize_t), (floats, ctypes.c_float)
    return [(name, kind) for names, kind in kinds for name in names.split()]


def floats(array: Array) -> Array:
    return np.ascontiguousarray(array, np.float32)


def places(array: Array, stop: int) -> Array:
    """Indices that C may follow, since they lie from 0 to before `stop`."""
    array = np.ascontiguousarray(array, np.intp)
    if array.size and array.view(np.uintp).max() >= max(stop, 0):
        raise IndexError(f"an index lies outside 0 to {stop}")
    return array
