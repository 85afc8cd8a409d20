"""What the simulated sensors say of their noise, which the estimator learns, is what they add."""

import numpy as np
import pytest

from snis_cli import Noise
from snis_cli.damage.spectrum import DIRECTIONS, RINGS
from training.estimator import sensors
from training.estimator.simulate import spectra_of

SCENE = np.broadcast_to(np.linspace(0.1, 0.9, 128, dtype=np.float32)[:, None], (128, 128, 3))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "sensor", [sensors.gaussian, sensors.grainy, sensors.photons, sensors.speckle, sensors.raw]
)
def test_the_stated_variance_is_that_of_the_errors(sensor, seed):
    exposure = sensor(np.random.default_rng(seed), SCENE)
    assert np.mean((exposure.observed - exposure.clean) ** 2 / exposure.variance) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("direction", [0, 2, 5])
def test_a_polar_spectrum_is_simulated_and_measured_in_the_same_directions(direction):
    table = np.ones((len(RINGS), DIRECTIONS))
    table[:, direction] = 3
    noise = Noise(sigma=1, spectrum=[(1, *table.ravel())]).simulate(
        np.zeros((256, 256)), np.random.default_rng(0)
    )
    measured = spectra_of(noise[None].astype(np.float32))[0].reshape(table.shape)
    assert (measured[2:].argmax(axis=1) == direction).all()
    # Power along a direction of frequency means that the noise changes fastest that way.
    steps = [np.var(np.diff(noise, axis=axis)) for axis in (0, 1)]
    assert (steps[1] > 1.2 * steps[0]) == (direction == 0)
