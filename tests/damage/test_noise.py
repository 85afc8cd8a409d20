"""The noise model's checks, its simulation, its likelihood and its stabiliser, against scipy."""

import numpy as np
import pytest
from scipy import stats

from snis_cli import Noise, SettingsError
from snis_cli.damage.likelihood import Rescaled, example_features, observed_features
from snis_cli.damage.stabilise import Anscombe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def simulated(noise, level=120, shape=(300, 300)):
    return noise.simulate(np.full(shape, level, np.uint8), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        (Noise(sigma=7), 120, 49),
        (Noise("poisson"), 120, 120),
        (Noise(gain=3, offset=100), 120, 60),
        (Noise(sigma=5, gain=2, offset=20), 120, 225),
        (Noise("poisson", peak=17), 8, 8),
        (Noise(gain=2, offset=100, peak=610), 340, 480),
        (Noise(sigma=3, black=-255, peak=255), -15, 9),
        (Noise(sigma=7, correlation_x=(0.5, 0.1), correlation_y=(0.3,)), 120, 49),
        (Noise("none"), 120, 0),
    ],
)
def test_simulation_has_the_moments_of_the_model(noise, mean, variance):
    values = simulated(noise)
    assert values.mean() == pytest.approx(mean, abs=0.03 * variance**0.5)
    assert values.var() == pytest.approx(variance, rel=0.03)
    assert noise.variance(np.array(float(mean))) == pytest.approx(variance)


def test_simulated_photons_are_poisson():
    counts = (simulated(Noise(gain=10, offset=100)) - 100) / 10
    assert np.array_equal(counts, counts.round())
    shares = np.bincount(counts.astype(int).ravel()) / counts.size
    assert np.allclose(shares, stats.poisson.pmf(np.arange(len(shares)), 2), atol=0.005)


def test_simulation_has_the_correlations_asked_for():
    noise = Noise(sigma=1, correlation_x=(0.5, 0.1), correlation_y=(0.3,), correlation_colour=0.6)
    values = simulated(noise, 0, (200, 200, 3))
    for shift, axis, wanted in [(1, 1, 0.5), (2, 1, 0.1), (1, 0, 0.3), (2, 0, 0), (1, 2, 0.6)]:
        assert np.mean(values * np.roll(values, shift, axis)) == pytest.approx(wanted, abs=0.03)


@pytest.mark.parametrize("noise", [Noise(sigma=2), Noise(gain=2), Noise(sigma=2, correlation_x=(0.4,))])
def test_missing_pixels_stay_missing_and_do_not_spread(noise):
    clean = np.full((20, 20), 50.0)
    clean[3, 3], clean[9, 9] = np.nan, np.inf
    assert np.array_equal(np.isfinite(noise.simulate(clean, np.random.default_rng(0))), np.isfinite(clean))


@pytest.mark.parametrize("noise", [Noise(), Noise("gaussian"), Noise(gain=1e-30)])
def test_an_undefined_noise_is_not_simulated(noise):
    with pytest.raises(SettingsError, match=r"--sigma|--gain"):
        simulated(noise)


@pytest.mark.parametrize(
    ("fields", "flag"),
    [
        ({"kind": "salt"}, "--noise"),
        ({"kind": "speckle", "sigma": 2}, "--sigma"),
        ({"looks": 0}, "--looks"),
        ({"looks": 2, "gain": 1}, "--looks"),
        ({"kind": "gaussian", "gain": 2}, "--gain"),
        ({"kind": "gaussian", "offset": 0}, "--offset"),
        ({"kind": "poisson", "sigma": 2}, "--sigma"),
        ({"kind": "none", "sigma": 0}, "--sigma"),
        ({"kind": "none", "correlation_x": (0.1,)}, "--correlation-x"),
        ({"sigma": -1}, "--sigma"),
        ({"sigma": np.nan}, "--sigma"),
        ({"peak": np.inf}, "--peak"),
        ({"gain": 0}, "--gain"),
        ({"peak": 0}, "--peak"),
        ({"offset": 100, "peak": 90}, "--peak"),
        ({"correlation_y": (1.0,)}, "--correlation-y"),
        ({"correlation_x": (np.nan,)}, "--correlation-x"),
        ({"correlation_colour": -0.5}, "--correlation-colour"),
    ],
)
def test_contradictions_name_the_flag(fields, flag):
    with pytest.raises(SettingsError, match=flag):
        Noise(**fields)


DENSITIES = {
    "gaussian": (Noise(sigma=9), lambda y, x: stats.norm.logpdf(y, x, 9)),
    "counts": (Noise("poisson"), stats.poisson.logpmf),
    "camera": (Noise(gain=4, offset=8), lambda y, x: stats.poisson.logpmf((y - 8) / 4, (x - 8) / 4)),
    "read noise": (Noise(sigma=8, gain=4), lambda y, x: stats.poisson.logpmf(y / 4 + 4, x / 4 + 4)),
}


@pytest.mark.parametrize("view", ["plain", "normalised", "rescaled"])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", DENSITIES)
def test_features_multiply_to_the_log_likelihood(name, masked, view):
    noise, density = DENSITIES[name]
    rng = np.random.default_rng(0)
    x, y, log_prior = rng.uniform(20, 90, (7, 6)), 4.0 * rng.integers(2, 25, (5, 6)), rng.normal(size=7)
    known = rng.random(y.shape) < 0.6 if masked else None
    truth = density(y[:, None], x).sum(axis=2, where=known[:, None] if masked else True) + log_prior
    if view != "plain":
        x, y = (x - 10) / 80, (y - 10) / 80
        levelled = Noise(**{**vars(noise), "black": 10, "peak": 90})
        noise = Rescaled(noise, 10, 90) if view == "rescaled" else levelled.normalised()
    found = observed_features(noise, y, known) @ example_features(noise, x, log_prior, masked).T
    assert np.allclose(found - found[:, :1], truth - truth[:, :1], atol=2e-3)


@pytest.mark.parametrize("peak", [0.5, 2, 10, 39, 41, 500])
def test_the_stabiliser_against_poisson_sums(peak):
    stabiliser = Anscombe(Noise("poisson", peak=peak).normalised())
    clean, counts = np.linspace(0, 1, 21), np.arange(1000)
    chances, transformed = (
        stats.poisson.pmf(counts, peak * clean[:, None]),
        stabiliser.observed(counts / peak),
    )
    means = chances @ transformed
    assert np.allclose(means[[0, -1]], [0, 1], atol=5e-4)
    assert np.allclose(stabiliser.clean(clean), means, atol=5e-4)
    assert np.allclose(stabiliser.inverse(means), clean, atol=5e-4)
    deviations = np.sqrt((chances * (transformed - means[:, None]) ** 2).sum(axis=1))
    assert np.allclose(deviations[peak * clean > 4], stabiliser.sigma, rtol=0.05)
    # With few photons the noise stays uneven, and sigma is that of the brighter half.
    assert 0.97 * deviations[10] < stabiliser.sigma < 1.03 * deviations[-1]


def test_the_stabiliser_evens_out_photons_with_read_noise():
    noise = Noise(sigma=6, gain=2, offset=100, peak=400)
    stabiliser = Anscombe(noise.normalised())
    for level in (0, 51, 255):
        transformed = stabiliser.observed((simulated(noise, level) - 100) / 300)
        assert transformed.std() == pytest.approx(stabiliser.sigma, rel=0.1)
        assert stabiliser.inverse(transformed.mean()) == pytest.approx(level / 255, abs=0.002)


def test_the_stabiliser_is_invertible_beyond_black_and_white():
    stabiliser, values = Anscombe(Noise("poisson", peak=5).normalised()), np.linspace(-2, 30, 200)
    assert np.allclose(stabiliser.inverse(stabiliser.clean(values)), values, atol=1e-3)
