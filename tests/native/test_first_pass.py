import numpy as np
import pytest
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import poisson

from snis_cli.native.examples import Distance, ExampleSums, Photons, Tabled
from snis_cli.native.overlap import add_moments, gather
from snis_cli.native.products import Contenders, Ranking, tabulate, weighted_sums


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("sharpness", [0.1, 3, 100])
@pytest.mark.parametrize(
    ("patches", "count", "features"), [(1, 1, 1), (5, 33, 7), (131, 200, 66), (9, 64, 16)]
)
def test_weighted_sums_are_a_softmax_between_products(both, patches, count, features, sharpness):
    queries, table = sharpness * normal(patches, features), normal(count, features + 2, seed=1)
    examples, values = table[:, :-2], table[:, 1:]
    scores = queries.astype(float) @ examples.T
    expected = np.exp(scores - scores.max(axis=1, keepdims=True)) @ values
    for highest, sums in both(weighted_sums, queries, examples, values):
        np.testing.assert_allclose(highest, scores.max(axis=1), rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(sums, expected, atol=2e-3)


@pytest.mark.parametrize(("patches", "rank", "pixels"), [(0, 2, 9), (1, 1, 4), (70, 0, 81), (200, 24, 64)])
def test_a_ranking_holds_the_best_scores_of_all_its_entries(both, patches, rank, pixels):
    axes, means, rows = normal(21, rank, pixels) / pixels, normal(21, pixels), normal(patches, pixels, seed=1)
    constants, precisions, apart = normal(21), normal(21, seed=2) ** 2, rows[:, None].astype(float) - means
    expected = (np.einsum("krd,pkd->pkr", axes, apart) ** 2).sum(axis=2)
    expected += constants - precisions * (apart**2).sum(axis=2) / 2
    expected[1::2, 18:] = -np.inf

    def ranked():
        first, second = (Contenders(axes[k], means[k], constants[k], precisions[k]) for k in np.s_[:18, 18:])
        return Ranking(rows, 3).enter(first).enter(second, np.arange(0, patches, 2), 18)

    for result in both(ranked):
        np.testing.assert_allclose(result.scores, -np.sort(-expected)[:, :3], rtol=1e-4, atol=1e-4)
        np.testing.assert_array_equal(result.numbers, np.argsort(-expected)[:, :3])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("count", "rank", "side"), [(1, 1, 2), (33, 17, 9), (100, 16, 8), (40, 5, 16)])
def test_a_table_holds_the_centres_and_their_weighted_squares(both, dtype, count, rank, side):
    rng = np.random.default_rng(0)
    codes, starts = rng.integers(0, np.iinfo(dtype).max, (30, 31), dtype), rng.integers(0, 15, (count, 2))
    projection, offsets, weights = normal(side**2, rank) / codes.max(), normal(rank), normal(2, rank) ** 2
    patches = np.array([codes[y : y + side, x : x + side].ravel() for y, x in starts], float)
    centres = patches @ projection + offsets
    expected = np.column_stack([centres**2 @ weights[0], centres, centres**2 @ weights[1], np.ones(count)])
    for table in both(tabulate, codes, starts @ (31, 1), side, projection, offsets, weights):
        np.testing.assert_allclose(table, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("side", [1, 5, 8, 19])
def test_moments_are_added_where_the_patches_lie(both, side):
    shape, starts = (side + 4, side + 6), [(0, 0), (4, 6), (2, 3), (2, 3)]
    means, origins, window = normal(4, side**2), normal(4, side**2, seed=1), normal(side, side)
    variances, weights = normal(2, 4) ** 2
    expected = np.zeros((3, *shape))
    for (y, x), change, variance, weight in zip(starts, means - origins, variances, weights, strict=True):
        moments = np.reshape([change**0, change, change**2 + variance], (3, side, side))
        expected[:, y : y + side, x : x + side] += weight * window * moments
    corners = np.array([y * shape[1] + x for y, x in starts])
    for sums in both(add_moments, means, origins, variances, weights, corners, window, shape):
        np.testing.assert_allclose(sums, expected, atol=1e-4)
    with pytest.raises(IndexError):
        add_moments(means, origins, variances, weights, corners + 1, window, shape)


@pytest.mark.parametrize(
    "kind", ["distance", "one table and a bias", "two tables", "photons", "masked photons"]
)
@pytest.mark.parametrize(("side", "levels"), [(3, 100), (8, 256), (11, 1000), (16, 256)])
def test_examples_are_weighed_as_by_brute_force(both, kind, side, levels):
    rng, count = np.random.default_rng(0), 140
    codes = rng.integers(0, levels, (side + 8, side + 9)).astype(np.uint8 if levels <= 256 else np.uint16)
    examples = np.lib.stride_tricks.sliding_window_view(codes, (side, side)).reshape(-1, side**2)
    corners = (np.arange(9)[:, None] * codes.shape[1] + np.arange(10)).ravel()
    tables, queries = normal(2, levels), normal(count, 2, side**2) * 2 / side
    if kind == "distance":
        patches, known = rng.uniform(0, levels, (count, side**2)), rng.random((count, side**2)) < 0.3
        known[0], precision = False, 40 / levels**2 / side
        likelihood = Distance(np.where(known, patches, np.nan), known, precision)
        scores = -0.5 * precision * np.einsum("pd,pnd->pn", known, (patches[:, None] - examples) ** 2)
    elif "photons" in kind:
        counts, masked = rng.poisson(1.5, (count, side**2)), "masked" in kind
        known = rng.random(counts.shape) < (0.7 if masked else 1)
        likelihood = Photons(np.hstack([counts * known, known][: 1 + masked]), 3 / levels, -0.1, 0.05)
        each = poisson.logpmf(counts[:, None], np.maximum(3 / levels * examples - 0.1, 0.05))
        scores = np.einsum("pd,pnd->pn", known, each + gammaln(counts + 1)[:, None])
    elif kind == "two tables":
        likelihood = Tabled(queries.reshape(count, -1), tables)
        scores = np.einsum("pfd,fnd->pn", queries, tables[:, examples])
    else:
        likelihood = Tabled(queries[:, 0], tables[:1], tables[1] / side)
        scores = queries[:, 0] @ tables[0, examples].T + tables[1, examples].sum(axis=1) / side
    log_priors, parts = normal(90), [slice(0, 33), slice(33, 90)]
    scores = scores + log_priors
    scores[1::3, parts[0]] = -np.inf

    def weigh():
        sums = ExampleSums(codes, side, likelihood)
        for label, part in enumerate(parts):
            sums.add(
                np.flatnonzero(np.isfinite(scores[:, part.start])), corners[part], log_priors[part], label
            )
        return *sums.moments(), sums.labels

    values = np.column_stack([examples, (examples.astype(float) ** 2).sum(axis=1)])
    for log_totals, moments, labels in both(weigh):
        np.testing.assert_allclose(log_totals, logsumexp(scores, axis=1), atol=5e-3)
        np.testing.assert_allclose(moments, softmax(scores, axis=1) @ values, rtol=3e-3, atol=2e-3 * levels)
        assert np.array_equal(
            labels, np.argmax([logsumexp(scores[:, part], axis=1) for part in parts], axis=0)
        )


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.float32, np.float64])
@pytest.mark.parametrize("sides", [(3,), (1, 1), (4, 9), (2, 3, 17)])
def test_patches_are_gathered_in_their_own_type(both, sides, dtype):
    array = np.random.default_rng(0).integers(0, 3, np.add(sides, 2)).astype(dtype)
    expected = np.lib.stride_tricks.sliding_window_view(array, sides).reshape(3 ** len(sides), -1)
    corners = np.ravel_multi_index(tuple(np.indices((3,) * len(sides))), array.shape)
    for patches in both(gather, array, corners, sides):
        np.testing.assert_array_equal(patches, expected, strict=True)
