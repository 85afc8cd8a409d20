"""Where patches lie, and the identities between taking them out and adding them back."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import windows
from scipy import fft, ndimage

from snis_cli.patches import (
    cosine_basis,
    extract,
    grid,
    groups,
    lattice,
    local_mean,
    window_sums,
)
from snis_cli.restoration.assemble import tiles

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)
sizes, extras = st.integers(2, 32), st.tuples(st.integers(0, 70), st.integers(0, 70))


def placed(size, extra, count):
    rng, shape = np.random.default_rng(0), (size + extra[0], size + extra[1])
    rows, columns = (rng.integers(0, more + 1, count) for more in extra)
    return rng, shape, rows * shape[1] + columns


def covered(rows, columns, shape, size):
    seen = np.zeros(shape, bool)
    for row, column in zip(rows, columns, strict=True):
        seen[row : row + size, column : column + size] = True
    return seen


@pytest.mark.parametrize("sample_type", ["?", "u1", ">u2", "f4", "f8"])
def test_extract_gives_the_windows_of_any_type_and_memory_order(sample_type):
    plane = np.random.default_rng(0).integers(0, 3, (18, 7)).astype(sample_type)[::-2].T
    corners = (np.arange(5)[:, None] * 9 + np.arange(7)).ravel()
    assert np.array_equal(extract(plane, corners, 3), windows(plane, 3))
    assert extract(plane, corners[:0], 3).shape == (0, 9)


@quick
@given(sizes, st.integers(0, 70), st.integers(1, 40))
def test_a_grid_runs_from_end_to_end_without_gaps(size, extra, stride):
    starts = grid(size + extra, size, stride)
    assert (starts[0], starts[-1]) == (0, extra)
    assert set(np.diff(starts)) <= set(range(1, min(stride, size) + 1))


@quick
@given(sizes, extras, st.integers(1, 400), st.integers(3, 80))
def test_the_lattice_covers_every_pixel_and_ignores_the_tiling(size, extra, spacing, side):
    shape = (size + extra[0], size + extra[1])
    whole = lattice(range(extra[0] + 1), range(extra[1] + 1), shape, size, spacing)
    assert covered(*whole, shape, size).all()
    pieces = []
    for tile in tiles(shape, size, side):
        starts = list(zip(*lattice(*tile, shape, size, spacing), strict=True))
        assert all(row in tile[0] and column in tile[1] for row, column in starts)
        pieces += starts
    assert sorted(pieces) == sorted(zip(*whole, strict=True))


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, 7, 8, 9, 12, 14, 16])
def test_the_lattice_covers_the_plane_at_every_spacing(size):
    shape = (3 * size + 1, 4 * size)
    for spacing in range(1, size * size // 3 + 2):
        rows, columns = lattice(range(2 * size + 2), range(3 * size + 1), shape, size, spacing)
        assert covered(rows, columns, shape, size).all()


@pytest.mark.parametrize("spacing", [1, 5, 13])
def test_the_lattice_has_one_patch_to_every_spacing_pixels(spacing):
    rows, _ = lattice(range(50, 180), range(50, 180), (300, 300), 8, spacing)
    assert len(rows) == 130 * 130 // spacing


def test_window_sums_and_local_means():
    plane = np.random.default_rng(0).random((9, 12))
    assert np.allclose(window_sums(plane, 4), windows(plane, 4).sum(axis=1).reshape(6, 9))
    assert np.allclose(local_mean(plane, 5), ndimage.uniform_filter(plane, 5))


def test_the_cosine_basis_is_the_orthonormal_dct():
    assert np.allclose(cosine_basis(7), fft.dct(np.eye(7), axis=0, norm="ortho"), atol=1e-6)


def test_groups_list_each_label_with_its_places():
    found = [(label, places.tolist()) for label, places in groups(np.array([4, 0, 4, 2, 0]))]
    assert found == [(0, [1, 4]), (2, [3]), (4, [0, 2])]
    assert groups(np.array([], int)) == []
