from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from skimage import data

from snis_cli.native import library
from snis_cli.native.nlbayes import Grouping, filter_groups

EVERYWHERE = (range(10**6),) * 3


def scene(shape, sigma=0.1):
    """Noisy, pilot and guide. The guide is whole numbers, so that no rounding decides a group."""
    rng = np.random.default_rng(0)
    clean = 0.5 + 0.4 * np.sin(rng.normal(0, 0.5, shape).cumsum(axis=-1))
    noisy, pilot = ((clean + rng.normal(0, s, shape)).astype(np.float32) for s in (sigma, sigma / 4))
    return noisy, pilot, np.round(pilot[0] * 40)


def test_the_compiled_code_is_there():
    assert library.variant() != "numpy", "run: python -m snis_cli.native.build"


@pytest.mark.parametrize("from_noisy", [False, True])
@pytest.mark.parametrize(
    ("shape", "grouping"),
    [
        ((1, 1, 40, 45), Grouping((1, 8, 8), 7)),
        ((1, 1, 30, 31), Grouping((1, 5, 5), 5, members=45)),
        ((3, 1, 25, 50), Grouping((1, 11, 9), 9, (0, 3, 20), members=17)),
        ((4, 2, 12, 9), Grouping((1, 3, 2), 4, (1, 2, 2), members=128)),
        ((1, 5, 14, 15), Grouping((3, 6, 6), 6, (4, 7, 7), members=120, plane_stride=2)),
        ((1, 1, 20, 22), Grouping((1, 17, 18), 9)),
        ((2, 1, 3, 5), Grouping((3, 6, 6), 6)),
        ((1, 1, 1, 9), Grouping((1, 6, 6), 6)),
        ((1, 1, 1, 1), Grouping((1, 6, 6), 6)),
    ],
)
def test_compiled_groups_match_numpy(both, shape, grouping, from_noisy):
    sigmas = np.random.default_rng(1).uniform(0.05, 0.15, (shape[0], 1, *shape[2:]))
    arguments = (*scene(shape), sigmas, replace(grouping, from_noisy=from_noisy), EVERYWHERE)
    ours, expected = both(filter_groups, *arguments, variance=True)
    assert expected[1].min() > 0
    np.testing.assert_allclose(ours[1], expected[1], rtol=1e-3)
    np.testing.assert_allclose(ours[0] / ours[1], expected[0] / ours[1], atol=2e-4)
    np.testing.assert_allclose(ours[2], expected[2], rtol=5e-3)
    sums, _, variances = both(filter_groups, *arguments)[0]
    assert variances is None
    np.testing.assert_allclose(sums / ours[1], expected[0] / ours[1], atol=2e-4)


def test_tiles_add_up_to_the_whole():
    noisy, pilot, guide = scene((2, 4, 50, 61))
    grouping = Grouping((2, 6, 6), 5, (1, 7, 7))
    whole = filter_groups(noisy, pilot, guide, 0.1, grouping, EVERYWHERE)
    sums, weights = np.zeros_like(noisy), np.zeros_like(guide)
    cuts = [range(1), range(1, 4)], [range(23), range(23, 50)], [range(18), range(18, 41), range(41, 61)]
    for anchors in product(*cuts):
        area = grouping.area(anchors)
        origin = tuple(part.start for part in area)
        local = tuple(range(a.start - o, a.stop - o) for a, o in zip(anchors, origin, strict=True))
        tile = filter_groups(
            noisy[:, *area], pilot[:, *area], guide[area], 0.1, grouping, local, origin=origin
        )
        sums[:, *area] += tile[0]
        weights[area] += tile[1]
    np.testing.assert_allclose(weights, whole[1], rtol=1e-5)
    np.testing.assert_allclose(sums, whole[0], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("from_noisy", [False, True])
@pytest.mark.parametrize("side", [5, 8])
@pytest.mark.parametrize("sigma", [0, 1e-6, 1e-4, 1e-3, 1e-2])
def test_faint_noise_and_constant_areas_come_to_no_harm(both, sigma, side, from_noisy):
    clean = (data.camera()[None, None, 100:148, 200:248] / 255).astype(np.float32)
    clean[..., :20, :] = 1
    clean[..., :12, 30:] = 0
    noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape).astype(np.float32)
    grouping = Grouping((1, side, side), 4, from_noisy=from_noisy)
    for sums, weights, variances in both(
        filter_groups, noisy, noisy, noisy[0], sigma, grouping, EVERYWHERE, True
    ):
        assert np.sqrt(np.mean((sums / weights - clean) ** 2)) < 1.1 * sigma + 5e-7
        assert np.all((variances >= 0) & (variances / weights <= 1.5 * sigma**2 + 1e-15))


@pytest.mark.parametrize("sigma", [10 / 255, 50 / 255])
def test_a_photograph_is_restored_with_honest_intervals(sigma):
    clean = (data.camera()[None, None, 60:252, 150:342] / 255).astype(np.float32)
    estimate = noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape).astype(np.float32)
    for grouping in Grouping((1, 7, 7), 4, members=60, from_noisy=True), Grouping((1, 7, 7), 4):
        sums, weights, variances = filter_groups(
            noisy, estimate, estimate[0], sigma, grouping, EVERYWHERE, True
        )
        estimate = sums / weights
    assert np.std(estimate - clean) < 0.55 * sigma
    assert 0.9 < np.mean((estimate - clean) ** 2 < 1.96**2 * variances / weights) < 0.98


def test_arrays_that_do_not_belong_together_are_refused():
    noisy, pilot, guide = scene((1, 1, 20, 20))
    with pytest.raises(ValueError, match="belong"):
        filter_groups(noisy, pilot, guide[:, 1:], 0.1, Grouping((1, 6, 6), 6), EVERYWHERE)
