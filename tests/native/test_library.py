"""Every C function is declared as its source has it, and a wrong call never reaches it."""

import ctypes
import re

import numpy as np
import pytest

from snis_cli.native import clusters, examples, library, location, nlbayes, overlap, products, solve

DECLARED = {
    each.name: each
    for module in (clusters, examples, nlbayes, overlap, products, solve)
    for each in vars(module).values()
    if isinstance(each, library.Function)
}
TYPES = {
    "size": [library.SIZE],
    "const size *": [library.SIZES],
    "const float *": [library.FLOATS, library.FLOAT_ROWS],
    "float *": [library.FLOATS_OUT],
    "const char *": [library.BYTES],
    "int32_t *": [library.NUMBERS_OUT],
    "const void *": [library.BYTES],
    "char *": [library.BYTES_OUT],
}
compiled = pytest.mark.skipif(not library.compiled(), reason="nothing was compiled")


def test_the_declarations_match_the_source():
    source = "".join(path.read_text() for path in (location.FOLDER / "c").glob("*.c"))
    exported = dict(re.findall(r"EXPORT int (\w+)\((?!void)([^)]*)\)", source))
    assert exported.keys() == DECLARED.keys()
    for name, parameters in exported.items():
        for parameter, declared in zip(parameters.split(","), DECLARED[name].argtypes, strict=True):
            if (kind := re.sub(r"\w+$", "", parameter).strip()) in TYPES:
                assert declared in TYPES[kind], (name, parameter)
            else:
                assert issubclass(declared._type_, ctypes.Structure), (name, parameter)


def projection():
    """Of two patches of four ones, on one axis of ones."""
    model = np.zeros((7, 16), np.float32)
    model[:, 0] = 1
    return [np.ones((2, 3), np.uint8), 1, 3, 2, np.arange(2), 2, model, 16, 1, np.zeros((2, 4), np.float32)]


@compiled
def test_a_right_call_runs():
    arguments = projection()
    DECLARED["tabulate"](library.compiled(), *arguments)
    assert np.array_equal(arguments[-1], [[25, 5, 25, 1]] * 2)


@compiled
@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (6, np.ones((7, 16))),
        (6, np.ones((7, 32), np.float32)[:, ::2]),
        (0, 0),
        (1, 2.0),
        (1, np.ones(2, np.intp)),
        (9, np.frombuffer(bytes(8), np.float32)),
    ],
    ids=["float64", "strided", "number for array", "float for size", "array for size", "read-only result"],
)
def test_an_argument_of_the_wrong_type_fails_in_python(place, wrong):
    arguments = projection()
    arguments[place] = wrong
    with pytest.raises(ctypes.ArgumentError):
        DECLARED["tabulate"](library.compiled(), *arguments)


@compiled
@pytest.mark.parametrize("arguments", [projection()[:-1], [*projection(), 0]])
def test_a_wrong_number_of_arguments_fails_in_python(arguments):
    with pytest.raises(TypeError, match="takes 10 arguments"):
        DECLARED["tabulate"](library.compiled(), *arguments)


@compiled
def test_another_structure_fails_in_python():
    with pytest.raises(ctypes.ArgumentError):
        DECLARED["filter_groups"](library.compiled(), examples._Task())
