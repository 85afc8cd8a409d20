"""Curves, fields and spectra against their own simulation, measured with scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from snis_cli import Noise
from snis_cli.bayer.patterns import PATTERNS
from snis_cli.bayer.sites import join_sites, split_sites
from snis_cli.damage.defects import opened
from snis_cli.damage.spectrum import Rolloff, Spectrum
from snis_cli.damage.stabilise import Integral

ROLLOFF = Rolloff(0.15, 0.3, 4, 0.2)


def errors(noise, clean):
    return noise.simulate(clean, np.random.default_rng(0)) - clean


def test_a_rolloff_is_butterworths_filter():
    frequencies = np.linspace(0, 0.5, 20)
    response = signal.freqs(*signal.butter(2, 0.15, analog=True), frequencies)[1]
    np.testing.assert_allclose(ROLLOFF.power(np.zeros(1), frequencies)[0], 0.2 + 0.8 * np.abs(response) ** 2)


def test_whitening_does_to_simulated_noise_what_it_says():
    spectrum = Spectrum(rolloff=ROLLOFF)
    noise = errors(Noise(sigma=1, spectrum=[(1, *ROLLOFF)]), np.zeros((512, 512)))
    assert noise.var() == pytest.approx(1, abs=0.02)
    patches = noise.reshape(128, 4, 128, 4).swapaxes(1, 2).reshape(-1, 16)
    np.testing.assert_allclose(np.cov(patches.T), spectrum.covariance(4), atol=0.04)
    np.testing.assert_allclose(np.cov((patches @ spectrum.whitening(4).forward).T), np.eye(16), atol=0.04)
    white = spectrum.filtered(noise, -0.5)
    assert (white.var(), np.mean(white[:, 1:] * white[:, :-1])) == pytest.approx((1, 0), abs=0.02)


def test_a_field_and_a_curve_for_each_channel_scale_the_noise():
    noise = Noise(sigma=2, field=[[1, 3]], curve=[[0, 100], [1, 1], [1, 3], [2, 2]])
    found = errors(noise, np.full((4000, 2, 3), 50.0)).std(axis=0)
    np.testing.assert_allclose(found, 2 * np.outer([1.5, 2.5], [1, np.sqrt(5), 2]), rtol=0.04)


@pytest.mark.parametrize("level", [0.15, 0.5, 0.9])
def test_the_integral_of_a_curve_evens_out_the_noise_without_bias(level):
    noise = Noise(sigma=0.02, curve=[[0, 1], [1, 3], [2, 4]], peak=1)
    stabiliser, clean = Integral(noise, 2), np.full((2, 200_000), level)
    sigmas = np.sqrt([[np.interp(level, [0, 1], row)] for row in noise.curves(2)])
    seen = stabiliser.observed(clean + sigmas * np.random.default_rng(0).standard_normal(clean.shape))
    np.testing.assert_allclose(seen.std(axis=1), stabiliser.sigma, rtol=0.03)
    np.testing.assert_allclose(stabiliser.inverse(seen.mean(axis=1, keepdims=True)), level, atol=6e-4)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(PATTERNS), st.integers(2, 9), st.integers(2, 9))
def test_a_mosaic_splits_by_colour_and_joins_again(pattern, height, width):
    colours = np.tile(np.array(["RGB".index(each) for each in pattern]).reshape(2, 2), (5, 5))[
        :height, :width
    ]
    frame = 1000 * colours + np.arange(height * width).reshape(height, width)
    sites = split_sites(frame[None], pattern)
    assert [np.unique(site // 1000).tolist() for site in sites] == [[0], [1], [1], [2]]
    assert np.array_equal(join_sites(sites, pattern)[0, :height, :width], frame)


def test_opening_is_scipys_away_from_the_border():
    pixels = np.random.default_rng(0).random((40, 40)) < 0.93
    expected = ndimage.binary_opening(pixels, np.ones((5, 5)))
    assert np.array_equal(opened(pixels, 5)[4:-4, 4:-4], expected[4:-4, 4:-4])
