"""The operator against scipy and its own adjoint; the picture of a PSF; the data step against a matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from snis_cli import SnisError
from snis_cli.damage.operator import Operator, kernel_of
from snis_cli.damage.spectrum import FLOOR, Spectrum
from snis_cli.restoration.passes import data_step

LOPSIDED = np.array([[0, 0, 1, 3], [0, 2, 5, 0], [4, 0, 0, 0.0]])


def blocks(plane, factor):
    return plane.reshape(len(plane) // factor, factor, -1, factor).mean(axis=(1, 3))


def bell(side, deviation):
    profile = np.exp(-0.5 * ((np.arange(side) - side // 2) / deviation) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_each_operator_agrees_with_scipy_and_with_its_adjoint(height, width, factor, gaussian, seed):
    rng = np.random.default_rng(seed)
    psf, blur = rng.random((height, width)) ** 3, rng.uniform(0.2, 2)
    operator = Operator.of(blur, None, factor) if gaussian else Operator.of(None, psf, factor)
    reach = operator.reach
    scene = rng.random((5 * factor + 2 * reach, 7 * factor + 2 * reach))
    blurred = ndimage.gaussian_filter(scene, blur) if gaussian else ndimage.convolve(scene, psf / psf.sum())
    inner = blurred[reach : len(scene) - reach, reach : scene.shape[1] - reach]
    np.testing.assert_allclose(operator.forward(scene), blocks(inner, factor), atol=1e-6)
    image = rng.random((5, 7))
    assert np.vdot(operator.forward(scene), image) == pytest.approx(np.vdot(scene, operator.adjoint(image)))


def test_simulating_mirrors_the_border_drops_part_blocks_and_does_not_spread_nan():
    picture = np.random.default_rng(0).random((21, 20, 3))
    operator = Operator.of(None, LOPSIDED, 2)
    expected = blocks(ndimage.convolve(picture[..., 1], LOPSIDED / LOPSIDED.sum())[:20], 2)
    np.testing.assert_allclose(operator.simulate(picture)[..., 1], expected, atol=1e-9)
    picture[4, 4, 1] = np.nan
    holed = operator.simulate(picture)[..., 1]
    assert np.argwhere(np.isnan(holed)).tolist() == [[2, 2]]
    np.testing.assert_allclose(holed[5:], expected[5:], atol=1e-9)


@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize("floor", [0, 400])
def test_a_camera_s_background_is_taken_from_under_a_psf(floor, noise):
    truth = bell(41, 1.5)
    picture = floor + 30_000 * truth + np.random.default_rng(0).normal(0, noise, truth.shape)
    kernel = kernel_of(picture.round())
    assert np.abs(np.pad(kernel, (41 - len(kernel)) // 2) - truth).sum() < 0.02


@pytest.mark.parametrize("psf", [np.ones((9, 9)), bell(9, 3), bell(7, 1), np.eye(11), bell(31, 6)])
def test_a_kernel_whose_rim_is_not_dark_keeps_it(psf):
    np.testing.assert_allclose(kernel_of(psf), psf / psf.sum(), atol=1e-7)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((5, 5)), "empty"),
        (np.zeros((0, 3)), "empty"),
        (np.array([[1, np.nan]]), "NaN"),
        (np.array([[1, -1]]), "sums to zero"),
        (1 - bell(15, 1), "sums to zero"),
        (np.ones(4), "one grey or colour picture"),
        (np.eye(201), "limit is 64"),
    ],
)
def test_a_psf_that_is_no_blur_is_refused(psf, words):
    with pytest.raises(SnisError, match=words):
        kernel_of(psf)


@pytest.mark.parametrize("spectrum", [Spectrum(), Spectrum((0.3,), (0.2,))])
@pytest.mark.parametrize("factor", [1, 2])
def test_the_data_step_is_the_posterior_mean_round_its_guess(factor, spectrum, monkeypatch):
    monkeypatch.setattr(data_step, "TOLERANCE", 1e-4)
    monkeypatch.setattr(data_step, "MOST_ITERATIONS", 200)
    rng, operator, side, variance = np.random.default_rng(1), Operator.of(None, LOPSIDED, factor), 6, 0.1
    guess = rng.random((side * factor + 2 * operator.reach,) * 2, np.float32)
    observed, known = rng.random((side, side), np.float32), rng.random((side, side)) < 0.8
    deviations = rng.uniform(0.05, 0.1, (side, side)).astype(np.float32)
    assert spectrum.power((64, 64)).min() > FLOOR
    matrix = operator.forward(np.eye(guess.size).reshape(-1, *guess.shape))[:, known].T
    noise = (spectrum.covariance(side) * np.outer(deviations, deviations))[np.ix_(*[known.ravel()] * 2)]
    precision = matrix.T @ np.linalg.solve(noise, matrix) + np.eye(guess.size) / variance
    target = matrix.T @ np.linalg.solve(noise, observed[known]) + guess.ravel() / variance
    found = data_step.DataStep(operator, observed, known, deviations, spectrum)(guess, variance)
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(precision, target), atol=2e-3)
