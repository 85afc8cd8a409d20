"""Every C function at odd sizes, and with NaN and infinity. `make sanitize` watches what they touch.

A spoilt patch may spoil its own result, and no other patch's.
"""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from snis_cli.native import clusters, library
from snis_cli.native.examples import Distance, ExampleSums, Photons, Tabled
from snis_cli.native.nlbayes import Grouping, filter_groups
from snis_cli.native.overlap import add_moments, gather
from snis_cli.native.products import Contenders, Ranking, tabulate, weighted_sums
from snis_cli.native.solve import solve_masked

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

QUICK = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
# Round the widths of a vector, a tile and a chunk.
SIZES = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 47, 63, 65, 129])
SIDES = st.integers(1, 18)
SPOILERS = st.sampled_from([np.nan, -np.nan, np.inf, -np.inf, 3e38])


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def spoilt(array, spoiler):
    """In its first value."""
    array.flat[0] = spoiler
    return array


def assert_the_rest_agree(ours, expected, tolerance):
    for first, second in zip(ours, expected, strict=True):
        assert np.isfinite(first[1:]).all()
        np.testing.assert_allclose(first[1:], second[1:], rtol=tolerance, atol=tolerance)


@QUICK
@given(SIZES, SIZES, SIZES, SIZES, SPOILERS)
def test_weighted_sums(both, patches, count, features, width, spoiler):
    queries = spoilt(normal(patches + 1, features), spoiler)
    results = both(weighted_sums, queries, normal(count, features, seed=1), normal(count, width, seed=2))
    assert_the_rest_agree(*results, 2e-3)


@QUICK
@given(SIZES, SIZES, SIZES, SPOILERS)
def test_rankings(both, patches, rank, pixels, spoiler):
    contenders = Contenders(
        normal(rank, rank - 1, pixels) / pixels, normal(rank, pixels), normal(rank), np.ones(1)
    )
    rows = spoilt(normal(patches + 1, pixels, seed=1), spoiler)
    assert_the_rest_agree(*both(lambda: [Ranking(rows, min(rank, 3)).enter(contenders).scores]), 1e-3)


@QUICK
@given(SIZES, SIZES, SIDES, st.sampled_from([np.uint8, np.uint16]))
def test_tables(both, count, rank, side, dtype):
    codes, model = np.abs(9 * normal(side, side + count)).astype(dtype), normal(side**2 + 3, rank) / side**2
    given = codes, np.arange(count + 1), side, model[:-3], model[-3], model[-2:] ** 2
    assert_the_rest_agree(*both(lambda: [tabulate(*given)]), 1e-3)


@QUICK
@given(SIZES, SIZES, SIZES, SPOILERS)
def test_masked_systems(both, patches, rank, pixels, spoiler):
    basis = np.linalg.qr(normal(pixels, min(rank, pixels)))[0].T
    misses = spoilt(normal(patches + 1, pixels), spoiler)
    known = normal(*misses.shape, seed=1) < 1
    results = both(solve_masked, basis, np.linspace(2, 0.1, len(basis)), 1.0, misses, known, 1.0, 3)
    assert_the_rest_agree(*results, 1e-3)


@QUICK
@given(SIDES, SIZES, st.sampled_from([np.uint8, np.uint16]), st.integers(0, 2), st.booleans(), SPOILERS)
def test_examples(both, side, count, dtype, tables, photons, spoiler):
    levels = 256 if dtype is np.uint8 else 300
    codes = np.random.default_rng(0).integers(0, levels, (side, side + count - 1)).astype(dtype)
    queries = spoilt(normal(5, max(tables, 1) * side**2) / side, spoiler)
    likelihood = (
        Tabled(queries, normal(tables, levels), normal(levels) / side)
        if tables
        else Distance(queries, normal(5, side**2, seed=1) < 1, (levels * side) ** -2)
    )
    if tables and photons:
        likelihood = Photons(queries, 2 / levels, -0.1, 0.01)

    def weigh():
        sums = ExampleSums(codes, side, likelihood)
        sums.add(np.arange(5), np.arange(count), normal(count), 1)
        return sums.moments()

    assert_the_rest_agree(*both(weigh), 2e-2)


@QUICK
@given(SIDES, SIDES, SIDES, SPOILERS)
def test_patches_out_and_back(both, side, down, across, spoiler):
    image = spoilt(normal(side + down, side + across), spoiler)
    corners = np.array([0, down * image.shape[1] + across])  # The first patch and the last.
    patches, expected = both(gather, image, corners, (side, side))
    np.testing.assert_array_equal(patches, expected)
    window = np.ones((side, side), np.float32)
    ours, expected = both(add_moments, patches, np.zeros_like(patches), 1, 1, corners, window, image.shape)
    assert_the_rest_agree(ours.reshape(3, -1), expected.reshape(3, -1), 1e-5)


@QUICK
@given(SIZES, SIZES, SIZES, st.none() | SIZES, st.just(0) | SIZES, st.booleans(), SPOILERS)
def test_clusters(both, patches, rank, pixels, values, count, stored, spoiler):
    """Their numpy version takes another form, so a run without the spoilt patch is the truth."""
    basis = np.linalg.qr(normal(pixels, min(rank, pixels)))[0].T
    one = clusters.Clusters(
        normal(1, pixels),
        (32767 * basis[None]).astype(np.int16) if stored else basis[None],
        np.array([len(basis)]),
        normal(1, values or pixels),
        values and normal(pixels, values) / pixels,
        -1,
        **dict.fromkeys(clusters.BY_DIRECTION, np.full((1, len(basis)), 0.5)),
        **dict.fromkeys(clusters.BY_CLUSTER, np.full(1, 0.1)),
    )
    tables = [np.column_stack([normal(count, len(basis) + 1), np.ones((count, 2))])] * bool(count)
    code, _ = both(lambda: library.compiled())

    def mixed(degraded):
        mixer = clusters.Mixer(code, one, degraded)
        for _ in range(2):
            mixer.add([0], np.arange(len(degraded)), np.array([len(degraded)]), tables)
        return mixer.means, mixer.variances, mixer.log_evidence

    degraded = normal(patches + 1, pixels)
    assert_the_rest_agree(mixed(spoilt(degraded.copy(), spoiler)), mixed(degraded), 1e-3)


@QUICK
@given(
    st.tuples(st.integers(1, 4), st.integers(1, 3), SIDES, SIDES),
    st.tuples(st.integers(1, 3), st.integers(1, 10), SIDES),
    st.tuples(st.integers(0, 2), st.integers(0, 9), st.integers(0, 9)),
    SIZES,
    st.booleans(),
    st.booleans(),
    SPOILERS,
)
def test_groups(both, shape, patch, reach, members, from_noisy, variance, spoiler):
    grouping = Grouping(patch, 5, reach, members, from_noisy)
    code, _ = both(lambda: library.compiled())
    # A spoilt column, and so far from it that no group holds both, the picture.
    gap = 2 * (patch[2] + reach[2]) + 8  # Rows are added back in strips of 8.
    noisy = normal(*shape[:3], gap + shape[3])

    def filtered(planes):
        with pytest.MonkeyPatch.context() as patched:
            patched.setattr(library, "compiled", lambda: code)
            found = filter_groups(planes, planes, planes[0], 0.5, grouping, (range(999),) * 3, variance)
        return np.concatenate([part[..., gap:].ravel() for part in found[: 2 + variance]])

    expected = filtered(noisy)
    noisy[..., 0] = spoiler
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(filtered(noisy), expected)
