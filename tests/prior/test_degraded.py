"""Pairs from a tiny index, against float64 brute force over every patch of its pictures."""

from functools import cache

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from snis_cli import IndexSettings, build_index
from snis_cli.damage.operator import Operator
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.cluster_search import Search
from snis_cli.engine.kde import KernelDensity, Smoothing
from snis_cli.engine.smooth import Smooth
from snis_cli.index.crops import all_orientations
from snis_cli.prior.degraded import degraded_examples
from snis_cli.prior.model import paired

SIDE, SIGMA = 4, 0.08
PSF = np.array([[0, 1, 2], [0, 4, 1], [1, 0, 0]]) / 9
PICTURES = np.random.default_rng(0).integers(0, 256, (3, 18, 18), np.uint8)


@cache
def index(augment=False, twins=False):
    settings = IndexSettings(patch_sizes=(SIDE,), clusters=3, augment=augment)
    return build_index(PICTURES, settings, damaged=PICTURES // 2 + 9 if twins else None, jobs=1)


def pairs(pictures, damage, factor):
    """Every clean patch, and how it looks once its whole picture is damaged."""
    values, degraded = (
        sliding_window_view(np.array(each), (SIDE, SIDE), axis=(1, 2)).reshape(-1, SIDE, SIDE) / 255
        for each in (pictures, [damage(picture) for picture in pictures])
    )
    degraded = degraded.reshape(-1, SIDE // factor, factor, SIDE // factor, factor).mean(axis=(2, 4))
    return degraded.reshape(len(degraded), -1), values.reshape(len(values), -1)


CASES = {
    "psf": (Operator.of(None, PSF, 1), lambda x: ndimage.convolve(x * 1.0, PSF), {}),
    "psf and sampling": (Operator.of(None, PSF, 2), lambda x: ndimage.convolve(x * 1.0, PSF), {}),
    "turned, psf": (Operator.of(None, PSF, 1), lambda x: ndimage.convolve(x * 1.0, PSF), {"augment": True}),
    "turned, round": (
        Operator(0.7, None, 2),
        lambda x: ndimage.gaussian_filter(x * 1.0, 0.7),
        {"augment": True},
    ),
    "twins": (Operator(), lambda x: x // 2 + 9, {"twins": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_the_posterior_mean_over_all_pairs(case):
    operator, damage, options = CASES[case]
    turned = np.concatenate([all_orientations(picture).reshape(8, 18, 18) for picture in PICTURES])
    degraded, values = pairs(turned if "augment" in options else PICTURES, damage, operator.factor)
    rng = np.random.default_rng(1)
    observed = rng.permutation(degraded)[:30] + rng.normal(0, SIGMA, (30, degraded.shape[1]))
    weights = special.softmax(-((observed[:, None] - degraded) ** 2).sum(axis=2) / (2 * SIGMA**2), axis=1)
    means = weights @ values

    examples = index(**options)
    damaged = degraded_examples(examples, operator, SIDE // operator.factor)
    prior = paired(damaged, examples.atlas, operator.factor, None, Spectrum())
    engine = KernelDensity(prior, Search(3, 1e3, 10**6, 16), Smoothing(width=0, unseen=0, negligible=0))
    found = engine(observed.astype(np.float32), SIGMA**2)
    np.testing.assert_allclose(found.means, means, atol=2e-3)
    np.testing.assert_allclose(found.variances, (weights @ values**2 - means**2).mean(axis=1), atol=1e-3)


def test_at_width_one_a_cluster_is_a_linear_filter():
    operator, damage, _ = CASES["psf and sampling"]
    degraded, values = pairs(PICTURES, damage, 2)
    observed = np.random.default_rng(1).random((20, 4))
    joint = np.cov(np.hstack([degraded, values]).T, bias=True)
    gain = np.linalg.solve(joint[:4, :4] + SIGMA**2 * np.eye(4), joint[:4, 4:])
    one = build_index(PICTURES, IndexSettings(patch_sizes=(SIDE,), clusters=1), jobs=1)
    prior = paired(degraded_examples(one, operator, 2), one.atlas, 2, None, Spectrum())
    found = KernelDensity(prior, Search(), Smoothing(width=1))(observed.astype(np.float32), SIGMA**2)
    np.testing.assert_allclose(
        found.means, values.mean(axis=0) + (observed - degraded.mean(axis=0)) @ gain, atol=0.02
    )
    np.testing.assert_allclose(
        found.variances, np.diag(joint[4:, 4:] - joint[4:, :4] @ gain).mean(), rtol=0.02
    )


def test_the_smooth_prior_undoes_a_shift_and_keeps_the_level():
    rows, columns = np.indices((20, 20))
    scene = 3 + np.sin(rows / 3) * np.cos(columns / 4) / 4
    psf = np.zeros((3, 3))
    psf[0, 2] = 1
    degraded = ndimage.convolve(scene, psf)[6:14, 6:14].reshape(1, -1).astype(np.float32)
    found = Smooth(8, operator=Operator.of(None, psf, 1))(degraded, 1e-6).means.reshape(8, 8)
    np.testing.assert_allclose(found[1:, :-1], scene[7:14, 6:13], atol=2e-3)
