"""The smooth prior is a density, and the examples beat it only on their own kind of picture."""

import numpy as np
import pytest
from pictures import PAGE, PHOTO, text_index

from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.likelihood_ratio import bounded_mean, log_likelihood_ratio
from snis_cli.engine.smooth import Smooth
from snis_cli.patches import extract
from snis_cli.prior.model import seen_through

PRIOR = seen_through(text_index().patch_sets[0], None, Spectrum())


def patches_of(picture, sigma):
    rng, size = np.random.default_rng(0), PRIOR.patch_set.size
    rows, columns = (rng.integers(0, side - size, 200) for side in picture.shape)
    clean = extract(picture / 255, rows * picture.shape[1] + columns, size)
    return clean + rng.normal(size=clean.shape) * np.reshape(sigma, (-1, 1))


def test_letters_fit_a_page_and_not_a_photograph():
    page, photo = (log_likelihood_ratio(patches_of(each, 0.03), 0.03**2, PRIOR) for each in (PAGE, PHOTO))
    assert bounded_mean(page) > 2 and bounded_mean(photo) < -2


def test_each_patch_is_judged_under_its_own_variance():
    sigmas = np.where(np.arange(200) < 150, 0.04, 0.04 * 1.25**4)
    patches = patches_of(PAGE, sigmas)
    together = log_likelihood_ratio(patches, sigmas**2, PRIOR)
    for rows in np.s_[:150], np.s_[150:]:
        apart = log_likelihood_ratio(patches[rows], sigmas[rows][0] ** 2, PRIOR)
        np.testing.assert_allclose(together[rows], apart, atol=0.01)


def test_the_smooth_prior_integrates_to_one():
    """Over patches of 2 x 2 whose brightness is from 0 to 1, by importance sampling from a Cauchy law."""
    details = 0.2 * np.random.default_rng(0).standard_cauchy((200_000, 3))
    proposal = np.prod(0.2 / np.pi / (details**2 + 0.2**2), axis=1)
    patches = 0.5 + details @ np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 2
    # The evidence leaves out the term in 2 pi, and black to white is a length of 2 along the flat axis.
    density = np.exp(Smooth(2).log_evidence(patches.astype(np.float32), 0.1**2)) / (2 * np.pi) ** 2
    assert 2 * np.mean(density / proposal) == pytest.approx(1, rel=0.02)
